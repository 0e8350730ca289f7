"""OCPP 2.0.1 and 2.1. Each connector is an EVSE with one plug."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass

from drivers.charger import Status
from sim_hardware.equipment.connectors import Change, Connector, Event, Session
from sim_hardware.ocpp.configuration import VARIABLES
from sim_hardware.ocpp.dialect import Dialect, Firmware, Message, Payload, verdict
from sim_hardware.ocpp.needs import charging_needs
from sim_hardware.ocpp.readings import ENERGY, EXPORTS, Sample, samples
from sim_hardware.ocpp.schedules import composite
from sim_hardware.site.faults import Quirk

UNOCCUPIED = (Status.AVAILABLE, Status.RESERVED, Status.UNAVAILABLE, Status.FAULTED)
STATES = {
    Status.CHARGING: "Charging",
    Status.SUSPENDED_EV: "SuspendedEV",
    Status.SUSPENDED_EVSE: "SuspendedEVSE",
}
#: Why a transaction ended, as its trigger and its stop reason.
ENDINGS = {
    "EVDisconnected": ("EVDeparted", "EVDisconnected"),
    "Remote": ("RemoteStop", "Remote"),
    "DeAuthorized": ("Deauthorized", "DeAuthorized"),
    "HardReset": ("ResetCommand", "ImmediateReset"),
    "Reboot": ("AbnormalCondition", "Reboot"),
}


@dataclass(slots=True)
class Progress:
    """What has been said about a running transaction."""

    sequence: int = 0
    state: str = ""
    withheld: Message | None = None


def _token(tag: str) -> Payload:
    return {"idToken": tag[:36], "type": "ISO14443"}


def _evse(request: Payload) -> int | None:
    number: int | None = request.get("evse", {}).get("id")
    return number


class V2(Dialect):
    def __init__(self, client: Firmware, version: str) -> None:
        super().__init__(client, version)
        self._progress: dict[Session, Progress] = {}
        self._reported: dict[int, str] = {}
        self.handlers |= {
            "CancelReservation": self._cancel_reservation,
            "ChangeAvailability": lambda it: self._change_availability(
                _evse(it), it["operationalStatus"] == "Operative"
            ),
            "ClearChargingProfile": self._clear,
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            "GetBaseReport": self._base_report,
            "GetCompositeSchedule": self._composite_schedule,
            "GetTransactionStatus": self._transaction_status,
            "GetVariables": lambda it: {"getVariableResult": list(map(self._get, it["getVariableData"]))},
            "RequestStartTransaction": lambda it: self._remote_start(
                it.get("evseId"), it["idToken"]["idToken"], it.get("chargingProfile")
            ),
            "RequestStopTransaction": self._remote_stop,
            "ReserveNow": lambda it: self._reserve(
                it.get("evseId"), it["id"], it["idToken"]["idToken"], it["expiryDateTime"]
            ),
            "Reset": self._reset,
            "SetChargingProfile": self._set,
            "SetVariables": lambda it: {"setVariableResult": list(map(self._change, it["setVariableData"]))},
            "TriggerMessage": lambda it: self._trigger(it["requestedMessage"], _evse(it)),
            "UnlockConnector": self._unlock,
        }

    def boot(self) -> Payload:
        station = {"vendorName": "stationd", "model": "Simulated charger", "firmwareVersion": "1"}
        return {"reason": "PowerUp", "chargingStation": station}

    def authorize(self, tag: str, accepted: Callable[[], None]) -> None:
        def answered(reply: Payload) -> None:
            if reply["idTokenInfo"]["status"] == "Accepted":
                accepted()

        self.client.post(Message("Authorize", {"idToken": _token(tag)}, answered))

    def send_status(self, connector: Connector | None) -> None:
        if connector is None and Quirk.STATION_STATUS not in self.quirks:
            return
        number = connector.number if connector else 0
        self._reported[number] = status = self._status(connector) if connector else "Available"
        payload = {
            "timestamp": self.stamp(),
            "connectorStatus": status,
            "evseId": number,
            "connectorId": min(number, 1),
        }
        self.client.post(Message("StatusNotification", payload))

    def send_reading(self, connector: Connector, context: str) -> None:
        values = self._meter_value(*self._reading(connector), context)
        whole = Quirk.READINGS_ON_CONNECTOR_ZERO in self.quirks
        if not connector.session or whole or Quirk.READINGS_WITHOUT_TRANSACTION in self.quirks:
            self.client.post(Message("MeterValues", {"evseId": 0 if whole else connector.number} | values))
            return
        trigger = "Trigger" if context == "Trigger" else "MeterValuePeriodic"
        message = self._event(connector, connector.session, "Updated", trigger, values)
        message.periodic = True
        progress = self._progress[connector.session]
        if Quirk.LATE_EVENTS in self.quirks and progress.withheld is None:
            progress.withheld = message
        else:
            self.client.post(message)

    def report(self, event: Event) -> None:
        connector, session = event.connector, event.session
        if event.change == Change.STATUS:
            if self._status(connector) != self._reported.get(connector.number):
                self.send_status(connector)
            if session:
                self.client.post(self._event(connector, session, "Updated", "ChargingStateChanged", {}))
        elif event.change == Change.STARTED and session:
            self._send_start(connector, session)
        elif event.change == Change.STOPPED and session:
            self._send_end(connector, session)
        elif event.change == Change.EXPIRED and event.reservation:
            payload = {"reservationId": event.reservation.id, "reservationUpdateStatus": "Expired"}
            self.client.post(Message("ReservationStatusUpdate", payload))

    def _status(self, connector: Connector) -> str:
        if connector.status in UNOCCUPIED:
            return connector.status.title()
        return "Available" if Quirk.AVAILABLE_WITH_CABLE in self.quirks else "Occupied"

    def _meter_value(self, stamp: str, found: list[Sample], context: str) -> Payload:
        values = []
        for sample in found:
            power = 3 if Quirk.UNIT_MULTIPLIERS in self.quirks and sample.unit in ("W", "Wh") else 0
            value = {
                "value": round(sample.value / 10**power, 3 + power),
                "context": context,
                "measurand": sample.measurand,
            }
            if sample.unit:
                value["unitOfMeasure"] = {"unit": sample.unit} | ({"multiplier": power} if power else {})
            values.append(value | ({"phase": sample.phase} if sample.phase else {}))
        return {"meterValue": [{"timestamp": stamp, "sampledValue": values}]}

    def _registers(self, connector: Connector, context: str) -> Payload:
        names = [ENERGY, EXPORTS[0]] if self.charger.spec.bidirectional else [ENERGY]
        found = samples(connector, connector.true_report(), names, knows_soc=False)
        return self._meter_value(self.stamp(), found, context)

    def _event(
        self, connector: Connector, session: Session, kind: str, trigger: str, more: Payload
    ) -> Message:
        progress, sparse = self._progress[session], Quirk.SPARSE_EVENTS in self.quirks
        info = {"transactionId": session.transaction} | more.pop("transactionInfo", {})
        state = STATES.get(connector.status, "EVConnected")
        if kind == "Ended":
            state = "Idle" if session.reason == "EVDisconnected" else "EVConnected"
        if not sparse or state != progress.state:
            info["chargingState"] = progress.state = state
        payload = {
            "eventType": kind,
            "timestamp": self.stamp(),
            "triggerReason": trigger,
            "seqNo": progress.sequence,
            "transactionInfo": info,
        }
        if not sparse or kind == "Started":
            payload["evse"] = {"id": connector.number} | ({} if sparse else {"connectorId": 1})
        if not self.client.online:
            payload["offline"] = True
        progress.sequence += 1
        return Message("TransactionEvent", payload | more, durable=True)

    def _send_start(self, connector: Connector, session: Session) -> None:
        def answered(reply: Payload) -> None:
            if reply.get("idTokenInfo", {}).get("status", "Accepted") != "Accepted":
                self._deauthorize(session)

        session.transaction, self._progress[session] = str(uuid.uuid4()), Progress()
        more = {"idToken": _token(session.tag)} | self._registers(connector, "Transaction.Begin")
        if session.reservation is not None:
            more["reservationId"] = session.reservation
        message = self._event(connector, session, "Started", "Authorized", more)
        message.on_reply = answered
        self._post_edge(message)
        if session.car.states_needs:
            needs = charging_needs(self.charger, session.car, self.version)
            self.client.post(
                Message("NotifyEVChargingNeeds", {"evseId": connector.number, "chargingNeeds": needs})
            )

    def _send_end(self, connector: Connector, session: Session) -> None:
        trigger, reason = ENDINGS.get(session.reason, ("AbnormalCondition", "Other"))
        more = {"transactionInfo": {"stoppedReason": reason}} | self._registers(connector, "Transaction.End")
        if Quirk.NEVER_STOPS not in self.quirks:
            self._post_edge(self._event(connector, session, "Ended", trigger, more))
        if (late := self._progress.pop(session).withheld) and isinstance(late.payload, dict):
            late.payload["offline"] = True
            self.client.post(late)

    def _set(self, request: Payload) -> Payload:
        wire = request["chargingProfile"]
        # Where 1.6 lets these be left out, 2.x demands them.
        no_id = wire["chargingProfilePurpose"] == "TxProfile" and "transactionId" not in wire
        no_start = (
            wire["chargingProfileKind"] != "Relative" and "startSchedule" not in wire["chargingSchedule"][0]
        )
        return verdict(False) if no_id or no_start else self._set_profile(request["evseId"], wire)

    def _clear(self, request: Payload) -> Payload:
        criteria = request.get("chargingProfileCriteria", {})
        return self._clear_profiles(request.get("chargingProfileId"), criteria.get("evseId"), criteria)

    def _get(self, asked: Payload) -> Payload:
        named = {"component": asked["component"], "variable": asked["variable"]}
        value = self.configuration.variables().get((asked["component"]["name"], asked["variable"]["name"]))
        if value is None or Quirk.INCOMPLETE_REPORTS in self.quirks:
            return named | {"attributeStatus": "UnknownVariable"}
        return named | {"attributeStatus": "Accepted", "attributeValue": value}

    def _change(self, asked: Payload) -> Payload:
        named = {"component": asked["component"], "variable": asked["variable"]}
        key = VARIABLES.get((asked["component"]["name"], asked["variable"]["name"]))
        status = (
            verdict(self._configure(key, asked["attributeValue"]))["status"] if key else "UnknownVariable"
        )
        return named | {"attributeStatus": status}

    def _base_report(self, request: Payload) -> Payload:
        entries = [
            {
                "component": {"name": component},
                "variable": {"name": name},
                "variableAttribute": [{"value": value}],
            }
            for (component, name), value in self.configuration.variables().items()
        ]
        cut = Quirk.INCOMPLETE_REPORTS in self.quirks
        header = {"requestId": request["requestId"], "generatedAt": self.stamp(), "seqNo": 0, "tbc": cut}
        self.client.post(Message("NotifyReport", header | {"reportData": entries[:1] if cut else entries}))
        return verdict(True)

    def _composite_schedule(self, request: Payload) -> Payload:
        number, unit = request["evseId"], request.get("chargingRateUnit", "A")
        if Quirk.MISLEADING_READBACK in self.quirks or not self._named(number):
            return verdict(False)
        schedule = {"evseId": number, "duration": request["duration"], "scheduleStart": self.stamp()}
        periods = composite(self.charger, number, request["duration"], unit)
        return verdict(True) | {
            "schedule": schedule | {"chargingRateUnit": unit, "chargingSchedulePeriod": periods}
        }

    def _transaction_status(self, request: Payload) -> Payload:
        queued = {"messagesInQueue": any(message.durable for message in self.client.queue)}
        if "transactionId" not in request:
            return queued
        return queued | {"ongoingIndicator": self._running(request["transactionId"]) is not None}

    def _reset(self, request: Payload) -> Payload:
        if request["type"] == "OnIdle" and any(one.session for one in self._named(0)):
            self.client.reboots_when_idle = True
            return {"status": "Scheduled"}
        self.client.reboot("HardReset")
        return verdict(True)

    def _unlock(self, request: Payload) -> Payload:
        connector = self.charger.connectors.get(request["evseId"])
        if connector is None:
            return {"status": "UnknownConnector"}
        return {"status": "OngoingAuthorizedTransaction" if connector.session else "Unlocked"}
