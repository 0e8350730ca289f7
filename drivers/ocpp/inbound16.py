"""Answering an OCPP 1.6 charger."""

from typing import ClassVar

from drivers.charger import Status, StatusChanged
from drivers.ocpp import lenient
from drivers.ocpp.frames import Payload
from drivers.ocpp.inbound import Inbound, Listener
from drivers.ocpp.settings import Version
from drivers.ocpp.state import ChargerState

_STATUSES = {status.replace("_", ""): status for status in Status} | {"occupied": Status.PREPARING}
_ERRORS = {
    code.lower(): code
    for code in (
        *("ConnectorLockFailure", "EVCommunicationError", "GroundFailure", "HighTemperature"),
        *("InternalError", "LocalListConflict", "OtherError", "OverCurrentFailure", "OverVoltage"),
        *("PowerMeterFailure", "PowerSwitchFailure", "ReaderFailure", "ResetFailure", "UnderVoltage"),
        "WeakSignal",
    )
}


class Inbound16(Inbound):
    FORMAT_ERROR = "FormationViolation"
    ACKNOWLEDGED: ClassVar[dict[str, Payload]] = {
        "DataTransfer": {"status": "UnknownVendorId"},
        "DiagnosticsStatusNotification": {},
        "FirmwareStatusNotification": {},
        "LogStatusNotification": {},
        "SecurityEventNotification": {},
        "SignCertificate": {"status": "Rejected"},
        "SignedFirmwareStatusNotification": {},
    }

    def __init__(self, charger: ChargerState, version: Version, listener: Listener) -> None:
        super().__init__(charger, version, listener)
        self.handlers |= {
            "Authorize": self._authorize,
            "StatusNotification": self._status,
            "MeterValues": self._metered,
            "StartTransaction": self._start,
            "StopTransaction": self._stop,
        }

    async def _authorize(self, payload: Payload) -> Payload:
        return {"idTagInfo": self._verdict(lenient.text(payload.get("idTag")))}

    async def _status(self, payload: Payload) -> Payload:
        charger = self.charger
        outlet = charger.outlet(self._required_connector(payload.get("connectorId")))
        charger.its_clock.glance(lenient.moment(payload.get("timestamp")), charger.clock.now())
        name, code = lenient.text(payload.get("status"), 32), lenient.text(payload.get("errorCode"), 32)
        error = None if code.lower() in ("", "noerror") else _ERRORS.get(code.lower(), "OtherError")
        if name.lower() not in _STATUSES or (error and code.lower() not in _ERRORS):
            charger.deviate("unknown_value", f"the status {name!r} with the error code {code!r}")
        charger.host.notify(StatusChanged(outlet, _STATUSES.get(name.lower(), Status.UNKNOWN), error))
        return {}

    async def _metered(self, payload: Payload) -> Payload:
        number = lenient.integer(payload.get("transactionId"))
        connector = self._required_connector(payload.get("connectorId"))
        self._meter_values(payload.get("meterValue"), connector, str(number) if number else None)
        return {}

    async def _start(self, payload: Payload) -> Payload:
        charger = self.charger
        connector = self._required_connector(payload.get("connectorId"), lowest=1)
        tag, stamped = lenient.text(payload.get("idTag")), lenient.moment(payload.get("timestamp"))
        now = charger.clock.now()
        began = charger.its_clock.anchor(stamped, charger.its_clock.observe(stamped, now), now)
        verdict = self._verdict(tag)
        name = await self._store_start(
            connector, tag or None, self._kwh(payload, "meterStart"), payload, None
        )
        record = charger.transaction(name)
        record.connector = connector
        if record.began is None and record.stop is None:
            record.began, charger.running[connector] = began, name
        return {"transactionId": int(name), "idTagInfo": verdict}

    async def _stop(self, payload: Payload) -> Payload:
        number, tag = lenient.integer(payload.get("transactionId")), lenient.text(payload.get("idTag"))
        name = str(-1 if number is None else number)
        await self._store_stop(name, self._kwh(payload, "meterStop"), payload, payload.get("reason", "Local"))
        return {"idTagInfo": self._verdict(tag)} if tag else {}

    def _kwh(self, payload: Payload, key: str) -> float | None:
        value = lenient.kilo(payload.get(key))
        return None if value is None else value * self.charger.link.energy_scale
