"""OCPP 1.6J."""

from collections.abc import Callable

from drivers.charger import Status
from sim_hardware.equipment.connectors import Change, Connector, Event, Session
from sim_hardware.ocpp.dialect import Dialect, Firmware, Message, Payload, verdict
from sim_hardware.ocpp.readings import ENERGY, Sample
from sim_hardware.ocpp.schedules import composite
from sim_hardware.site.faults import Quirk

STATUSES = {status: status.title() for status in Status} | {
    Status.SUSPENDED_EV: "SuspendedEV",
    Status.SUSPENDED_EVSE: "SuspendedEVSE",
}
#: For a transaction whose start was never acknowledged.
NO_TRANSACTION = -1
NEVER_ISSUED = 7_000_001


def _transaction(session: Session) -> int:
    return int(session.transaction or NO_TRANSACTION)


class V16(Dialect):
    def __init__(self, client: Firmware) -> None:
        super().__init__(client, "1.6")
        self._ended: dict[int, Session] = {}
        self.handlers |= {
            "CancelReservation": self._cancel_reservation,
            "ChangeAvailability": lambda it: self._change_availability(
                it["connectorId"], it["type"] == "Operative"
            ),
            "ChangeConfiguration": self._change_configuration,
            "ClearChargingProfile": lambda it: self._clear_profiles(it.get("id"), it.get("connectorId"), it),
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            "GetCompositeSchedule": self._composite_schedule,
            "GetConfiguration": self._get_configuration,
            "RemoteStartTransaction": lambda it: self._remote_start(
                it.get("connectorId"), it["idTag"], it.get("chargingProfile")
            ),
            "RemoteStopTransaction": self._remote_stop,
            "ReserveNow": lambda it: self._reserve(
                it["connectorId"], it["reservationId"], it["idTag"], it["expiryDate"]
            ),
            "Reset": self._reset,
            "SetChargingProfile": lambda it: self._set_profile(it["connectorId"], it["csChargingProfiles"]),
            "TriggerMessage": lambda it: self._trigger(it["requestedMessage"], it.get("connectorId")),
            "UnlockConnector": self._unlock,
        }

    def boot(self) -> Payload:
        return {
            "chargePointVendor": "stationd",
            "chargePointModel": "Simulated charger",
            "firmwareVersion": "1",
        }

    def authorize(self, tag: str, accepted: Callable[[], None]) -> None:
        def answered(reply: Payload) -> None:
            if reply["idTagInfo"]["status"] == "Accepted":
                accepted()

        self.client.post(Message("Authorize", {"idTag": tag[:20]}, answered))

    def send_status(self, connector: Connector | None) -> None:
        whole = Status.FAULTED if Quirk.FAULTED in self.quirks else Status.AVAILABLE
        status = connector.status if connector else whole
        payload = {
            "connectorId": connector.number if connector else 0,
            "errorCode": "OtherError" if status == Status.FAULTED else "NoError",
            "status": STATUSES[status],
            "timestamp": self.stamp(),
        }
        self.client.post(Message("StatusNotification", payload))

    def send_reading(self, connector: Connector, context: str) -> None:
        stamp, found = self._reading(connector)
        values = [self._sampled(sample, context) for sample in found]
        whole = Quirk.READINGS_ON_CONNECTOR_ZERO in self.quirks
        payload = {
            "connectorId": 0 if whole else connector.number,
            "meterValue": [{"timestamp": stamp, "sampledValue": values}],
        }
        session, before = connector.session, self._ended.get(connector.number)

        def completed() -> Payload:
            if not session or whole:
                return payload
            if Quirk.READINGS_WITHOUT_TRANSACTION in self.quirks:
                return payload | {"transactionId": 0}
            if Quirk.STALE_TRANSACTION_ID in self.quirks:
                return payload | {"transactionId": _transaction(before) if before else NEVER_ISSUED}
            return payload | {"transactionId": _transaction(session)}

        self.client.post(Message("MeterValues", completed, durable=session is not None, periodic=True))

    def report(self, event: Event) -> None:
        if event.change == Change.STATUS:
            self.send_status(event.connector)
        elif event.change == Change.STARTED and event.session:
            self._send_start(event.session)
        elif event.change == Change.STOPPED and event.session:
            self._ended[event.connector.number] = event.session
            if Quirk.NEVER_STOPS not in self.quirks:
                self._send_stop(event.session, event.connector.register_kwh)

    def _sampled(self, sample: Sample, context: str) -> Payload:
        implied = sample.measurand == ENERGY and sample.unit is None
        fields = {
            "value": f"{sample.value:.3f}".rstrip("0").rstrip("."),
            "context": context,
            "measurand": None if implied else sample.measurand,
            "unit": sample.unit,
            "phase": sample.phase,
        }
        return {key: value for key, value in fields.items() if value is not None}

    def _register(self, energy_kwh: float) -> int:
        return round(energy_kwh * (1 if Quirk.KWH_AS_WH in self.quirks else 1000))

    def _send_start(self, session: Session) -> None:
        def answered(reply: Payload) -> None:
            session.transaction = str(int(reply["transactionId"]))
            if reply["idTagInfo"]["status"] != "Accepted":
                self._deauthorize(session)
            elif session.ended is None and session.car.states_needs:
                self.client.on_running(session)

        payload = {
            "connectorId": session.outlet.connector,
            "idTag": session.tag[:20],
            "meterStart": self._register(session.start_register_kwh),
            "timestamp": self.stamp(),
        }
        held = {} if session.reservation is None else {"reservationId": session.reservation}
        self._post_edge(Message("StartTransaction", payload | held, answered, durable=True))

    def _send_stop(self, session: Session, register_kwh: float) -> None:
        payload = {
            "meterStop": self._register(register_kwh),
            "timestamp": self.stamp(),
            "reason": session.reason,
        }

        def completed() -> Payload:
            unknown = Quirk.UNKNOWN_STOP_ID in self.quirks
            return payload | {"transactionId": NO_TRANSACTION if unknown else _transaction(session)}

        self._post_edge(Message("StopTransaction", completed, durable=True))

    def _get_configuration(self, request: Payload) -> Payload:
        values = self.configuration.keys()
        asked = request.get("key") or list(values)
        known = [
            {"key": key, "readonly": key not in self.configuration.writable, "value": values[key]}
            for key in asked
            if key in values
        ]
        return {"configurationKey": known, "unknownKey": [key for key in asked if key not in values]}

    def _change_configuration(self, request: Payload) -> Payload:
        if self.configuration.keys().get(request["key"]) is None:
            return {"status": "NotSupported"}
        return verdict(self._configure(request["key"], request["value"]))

    def _composite_schedule(self, request: Payload) -> Payload:
        number, unit = request["connectorId"], request.get("chargingRateUnit", "A")
        if Quirk.MISLEADING_READBACK in self.quirks or not self._named(number):
            return verdict(False)
        periods = composite(self.charger, number, request["duration"], unit)
        schedule = {
            "duration": request["duration"],
            "chargingRateUnit": unit,
            "chargingSchedulePeriod": periods,
        }
        return verdict(True) | {
            "connectorId": number,
            "scheduleStart": self.stamp(),
            "chargingSchedule": schedule,
        }

    def _reset(self, request: Payload) -> Payload:
        self.client.reboot("HardReset" if request["type"] == "Hard" else "SoftReset")
        return verdict(True)

    def _unlock(self, request: Payload) -> Payload:
        if connector := self.charger.connectors.get(request["connectorId"]):
            connector.stop("UnlockCommand")
        return {"status": "Unlocked" if connector else "NotSupported"}
