"""Answering an OCPP 2.0.1 or 2.1 charger."""

from typing import ClassVar

from drivers.charger import Identified, Measured, NeedsReported, Status, StatusChanged
from drivers.ocpp import lenient
from drivers.ocpp.frames import CallError, Payload
from drivers.ocpp.inbound import Inbound, Listener
from drivers.ocpp.readings import Reading
from drivers.ocpp.settings import MAX_CONNECTORS, Version
from drivers.ocpp.state import ChargerState, Transaction
from drivers.ocpp.timekeeping import Anchor

#: An EVSE has the first of these that any of its connectors has.
_CONNECTOR_STATUSES = {
    "occupied": Status.PREPARING,
    "reserved": Status.RESERVED,
    "available": Status.AVAILABLE,
    "faulted": Status.FAULTED,
    "unavailable": Status.UNAVAILABLE,
}
_CHARGING_STATES = {
    "charging": Status.CHARGING,
    "suspendedev": Status.SUSPENDED_EV,
    "suspendedevse": Status.SUSPENDED_EVSE,
    "evconnected": Status.PREPARING,
    "idle": Status.PREPARING,
}
#: Unless the reply to Authorize lists the bidirectional modes, a car may only charge.
_ENERGY_TRANSFERS = ["AC_single_phase", "AC_two_phase", "AC_three_phase", "AC_BPT", "DC", "DC_BPT"]
_AC_PHASES = {"ac_single_phase": 1, "ac_two_phase": 2, "ac_three_phase": 3}
_NOTICES = (
    *("ClearedChargingLimit", "ClosePeriodicEventStream", "FirmwareStatusNotification"),
    *("LogStatusNotification", "NotifyChargingLimit", "NotifyCustomerInformation", "NotifyDERAlarm"),
    *("NotifyDERStartStop", "NotifyDisplayMessages", "NotifyMonitoringReport", "NotifyPeriodicEventStream"),
    *("NotifyPriorityCharging", "NotifyReport", "PublishFirmwareStatusNotification"),
    *("ReportChargingProfiles", "ReservationStatusUpdate", "SecurityEventNotification"),
)


class Inbound2(Inbound):
    FORMAT_ERROR = "FormatViolation"
    ACKNOWLEDGED: ClassVar[dict[str, Payload]] = {
        **{action: {} for action in _NOTICES},
        "DataTransfer": {"status": "UnknownVendorId"},
        "NotifyEVChargingSchedule": {"status": "Accepted"},
        "OpenPeriodicEventStream": {"status": "Rejected"},
        "SignCertificate": {"status": "Rejected"},
    }

    def __init__(self, charger: ChargerState, version: Version, listener: Listener) -> None:
        super().__init__(charger, version, listener)
        self.handlers |= {
            "Authorize": self._authorize,
            "StatusNotification": self._status,
            "NotifyEvent": self._events,
            "MeterValues": self._metered,
            "TransactionEvent": self._transaction_event,
            "NotifyEVChargingNeeds": self._needs,
        }
        self._connectors: dict[int, dict[int, str]] = {}
        self._shown: dict[int, Status] = {}

    async def _authorize(self, payload: Payload) -> Payload:
        verdict = self._verdict(_tag(payload) or "")
        if self.version == "2.1" and verdict["status"] == "Accepted":
            return {"idTokenInfo": verdict, "allowedEnergyTransfer": _ENERGY_TRANSFERS}
        return {"idTokenInfo": verdict}

    async def _status(self, payload: Payload) -> Payload:
        self.charger.its_clock.glance(lenient.moment(payload.get("timestamp")), self.charger.clock.now())
        evse = self._required_connector(payload.get("evseId"))
        self._connector_status(evse, payload.get("connectorId"), payload.get("connectorStatus"))
        return {}

    async def _events(self, payload: Payload) -> Payload:
        """Take connector states from NotifyEvent, which OCPP 2.1 prefers to StatusNotification."""
        for event in lenient.records(payload.get("eventData")):
            component, variable = (lenient.record(event.get(key)) for key in ("component", "variable"))
            place = lenient.record(component.get("evse"))
            about = (lenient.text(component.get("name")).lower(), lenient.text(variable.get("name")).lower())
            if about == ("connector", "availabilitystate") and (evse := self._connector(place.get("id"))):
                self._connector_status(evse, place.get("connectorId"), event.get("actualValue"))
        return {}

    def _connector_status(self, evse: int, connector: object, value: object) -> None:
        name = lenient.text(value, 32).lower()
        if name not in _CONNECTOR_STATUSES:
            self.charger.deviate("unknown_value", f"the status {name!r}")
        self._connectors.setdefault(evse, {})[(lenient.integer(connector) or 1) % MAX_CONNECTORS] = name
        status, running = self._evse_status(evse), self.charger.running.get(evse)
        record = self.charger.transactions.get(running or "")
        if status is Status.FAULTED or not running or record is None or record.stop:
            self._show(evse, status)
        elif status is Status.PREPARING:
            self._show(evse, record.status or status)
        elif record.before_boot:
            self._show(evse, status)
        else:  # some say Available with the cable in
            self.listener.verify_ended(running, lambda: self._lost_its_end(evse, running))

    def _lost_its_end(self, evse: int, name: str) -> None:
        if self.charger.running.get(evse) == name:
            del self.charger.running[evse]
            self._show(evse, self._evse_status(evse))

    def _evse_status(self, evse: int) -> Status:
        names = self._connectors.get(evse, {}).values()
        return next((status for name, status in _CONNECTOR_STATUSES.items() if name in names), Status.UNKNOWN)

    def _show(self, evse: int, status: Status) -> None:
        self._shown[evse] = status
        self.charger.host.notify(StatusChanged(self.charger.outlet(evse), status))

    async def _metered(self, payload: Payload) -> Payload:
        self._meter_values(payload.get("meterValue"), self._required_connector(payload.get("evseId")), None)
        return {}

    async def _transaction_event(self, payload: Payload) -> Payload:
        charger, info = self.charger, lenient.record(payload.get("transactionInfo"))
        name, kind = (
            lenient.text(info.get("transactionId"), 64),
            lenient.text(payload.get("eventType")).lower(),
        )
        if not name:
            raise CallError("OccurrenceConstraintViolation", "no transactionId")
        record, tag = self._record(name, kind, payload), _tag(payload)
        reply = {"idTokenInfo": self._verdict(tag)} if tag else {}
        stamped, now = lenient.moment(payload.get("timestamp")), charger.clock.now()
        offline = payload.get("offline") in (True, "true")
        in_order = _advance(record, lenient.integer(payload.get("seqNo")), stamped)
        if kind == "updated" and _is_repeat(record, payload):
            return reply
        live = in_order and not offline and kind != "ended" and charger.its_clock.observe(stamped, now)
        if kind == "started":
            record.heard_at = now.mono if record.stamp is None else record.heard_at
            record.stamp, record.unplaced = lenient.text(payload.get("timestamp"), 64), payload
        if in_order and (status := _CHARGING_STATES.get(lenient.text(info.get("chargingState")).lower())):
            self._follow_power_path(name, record, status, charger.its_clock.anchor(stamped, live, now))
            record.status = status
        await self._place(name, record, tag)
        found = self._read(payload.get("meterValue"), record.connector or 0, name)
        if kind == "ended":
            await self._end(name, record, found, payload)
        elif record.connector:
            self._update(name, record, record.connector, found, live and record.stop is None)
        return reply

    def _follow_power_path(self, name: str, record: Transaction, status: Status, at: Anchor | None) -> None:
        """Note when the power path closes, if we see it happen, since relative schedules count from then."""
        charger = self.charger
        if record.began or record.status not in (None, Status.PREPARING):
            return
        if status is Status.PREPARING:
            if record.stamp is not None and record.status is None:
                charger.note_lag(name, None)
        elif at and (record.stamp is not None or charger.lags_s.get(name, 0) is None):
            record.began = at
            if record.stamp is not None and name in charger.lags_s:
                charger.note_lag(name, max(0.0, at.mono - record.heard_at))
            if not all(charger.punctual.values()):
                self.listener.wants_limits()

    def _record(self, name: str, kind: str, payload: Payload) -> Transaction:
        record = self.charger.transaction(name)
        stamp = lenient.text(payload.get("timestamp"), 64)
        if kind == "started" and stamp != record.stamp:
            after_end = record.stop and (lenient.moment(stamp) or 0) > (
                lenient.moment(record.stop.stamp) or 0
            )
            if record.stamp is not None or record.before_boot or after_end:  # the id is being used again
                record = self.charger.transactions[name] = Transaction()
        if record.connector is None:
            record.connector = self._connector(lenient.record(payload.get("evse")).get("id"), lowest=1)
        return record

    async def _place(self, name: str, record: Transaction, tag: str | None) -> None:
        """Store the start once its EVSE is known, and pass on a tag that comes later."""
        new_tag = tag if record.tag is None else None
        record.tag = record.tag or tag
        if record.connector is None:
            return
        if (started := record.unplaced) is not None:
            registers = _registers(self._read(started.get("meterValue"), record.connector, name))
            await self._store_start(record.connector, record.tag, next(iter(registers), None), started, name)
            record.unplaced = None
            if record.stop is None:
                self.charger.running[record.connector] = name
            else:  # its end overtook it, and is final
                await self.charger.host.stop(record.stop)
        elif new_tag and record.stop is None:
            self.charger.host.notify(Identified(self.charger.outlet(record.connector), name, new_tag))

    def _update(self, name: str, record: Transaction, evse: int, found: list[Reading], live: bool) -> None:
        if live:
            adopted = self.charger.running.get(evse) != name
            self.charger.running[evse], record.before_boot = name, False
            if record.status and self._shown.get(evse) not in (record.status, Status.FAULTED):
                self._show(evse, record.status)
            if adopted and not found:
                found = [Reading(None, Measured(self.charger.outlet(evse), name))]
        self._publish(found, live)

    async def _end(self, name: str, record: Transaction, found: list[Reading], payload: Payload) -> None:
        evse, first = record.connector, record.stop is None
        if evse and first:
            self._publish(found[-1:], live=False)  # for the export register and the state of charge
        closing = [one for one in found if one.measured.context == "Transaction.End"]
        later = [one for one in found if one.measured.context != "Transaction.Begin"]
        registers = _registers(closing) or _registers(later)
        reason = lenient.record(payload.get("transactionInfo")).get("stoppedReason", "Local")
        await self._store_stop(name, registers[-1] if registers else None, payload, reason)
        if evse and first and evse not in self.charger.running:
            status = self._evse_status(evse)
            self._show(evse, Status.FINISHING if status in (Status.PREPARING, Status.UNKNOWN) else status)

    async def _needs(self, payload: Payload) -> Payload:
        charger, needs = self.charger, lenient.record(payload.get("chargingNeeds"))
        evse = self._required_connector(payload.get("evseId"), lowest=1)
        ac, dc, v2x = (lenient.record(needs.get(f"{kind}ChargingParameters")) for kind in ("ac", "dc", "v2x"))
        departure, now = lenient.moment(needs.get("departureTime")), charger.clock.now()
        energy = v2x.get("evTargetEnergyRequest", dc.get("energyAmount", ac.get("energyAmount")))
        energy_wh = lenient.number(energy)  # negative for a car above its target
        charger.host.notify(
            NeedsReported(
                charger.outlet(evse),
                None if energy_wh is None else max(0.0, energy_wh / 1000),
                None if departure is None else departure + now.utc - charger.its_clock.reads(now),
                lenient.fraction(dc.get("stateOfCharge")),
                lenient.kilo(dc.get("evEnergyCapacity")),
                _all_phases_kw(v2x, "maxChargePower") or lenient.kilo(dc.get("evMaxPower")) or _ac_kw(needs),
                _all_phases_kw(v2x, "maxDischargePower"),
                lenient.kilo(v2x.get("evMaxEnergyRequest")),
            )
        )
        self.listener.wants_limits()
        return {"status": "Accepted"}


def _ac_kw(needs: Payload) -> float | None:
    """The car's greatest AC power, at 230 V.

    `evMaxVoltage` is a withstand rating, not the supply's voltage.
    """
    current_a = lenient.number(lenient.record(needs.get("acChargingParameters")).get("evMaxCurrent"))
    phases = _AC_PHASES.get(lenient.text(needs.get("requestedEnergyTransfer"), 32).lower())
    return current_a * phases * 0.23 if phases and current_a and current_a > 0 else None


def _tag(payload: Payload) -> str | None:
    token = payload.get("idToken")
    return lenient.text(token.get("idToken") if isinstance(token, dict) else token) or None


def _advance(record: Transaction, sequence: int | None, stamped: float | None) -> bool:
    """Whether this is the newest event so far. A later time counts too: some restart seqNo at a reboot."""
    if sequence is not None and sequence < record.newest[0] and (stamped or 0) <= record.newest[1]:
        return False
    record.newest = (sequence or 0, stamped or 0)
    return True


def _is_repeat(record: Transaction, payload: Payload) -> bool:
    sequence = lenient.integer(payload.get("seqNo"))
    if sequence is None:
        return False
    event = (sequence, lenient.text(payload.get("timestamp"), 64))
    if event in record.seen:
        return True
    record.seen.append(event)
    return False


def _registers(found: list[Reading]) -> list[float]:
    return [one.measured.register_kwh for one in found if one.measured.register_kwh is not None]


def _all_phases_kw(parameters: Payload, key: str) -> float | None:
    """The power over all phases. The plain key is the total, unless L2 and L3 are given beside it."""
    powers_w = [lenient.number(parameters.get(key + suffix)) for suffix in ("", "_L2", "_L3")]
    return None if powers_w[0] is None else sum(abs(power_w or 0) for power_w in powers_w) / 1000
