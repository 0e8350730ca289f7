"""Handles the back office's calls.

Most go on to the charger; those about load management are answered here.
"""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from controller.chargers.tags import pseudonym
from controller.services.backoffice.caps import Installed
from controller.services.backoffice.configuration import HEARTBEAT, Needs
from controller.services.backoffice.relay import ChargerRelay
from drivers.backoffice.messages import Verdict, tag_in, verdict_in
from drivers.backoffice.profiles import TRANSACTION
from drivers.charger import Outcome
from drivers.ocpp import lenient
from drivers.ocpp.frames import Call, Error, Payload, Result, is_json
from drivers.ocpp.outbound import outcome
from drivers.ocpp.rpc import NoReply
from drivers.ocpp.server import CentralSystem
from drivers.ocpp.settings import Version

Reply = Result | Error
#: Calls that are always refused. They would point the charger at another server, change whom it trusts, or
#: set its power without the guard.
_REFUSALS = {
    "SetNetworkProfile": "Rejected",
    "DeleteCertificate": "Failed",
    "UsePriorityCharging": "Rejected",
    "UpdateDynamicSchedule": "Rejected",
    "AFRRSignal": "Rejected",
    "SetDERControl": "NotSupported",
}
#: Certificates for cars and firmware, which have no part in the connection to us.
_FOREIGN_CERTIFICATES = (
    *("V2GCertificate", "V2G20Certificate", "V2GRootCertificate", "MORootCertificate"),
    *("OEMRootCertificate", "ManufacturerRootCertificate"),
)
_OWN_SIGNINGS = ("SignChargePointCertificate", "SignChargingStationCertificate", "SignCombinedCertificate")


def _status(call: Call, status: str) -> Result:
    return Result(call.id, {"status": status})


def _accepted_or_rejected(call: Call, accepted: bool) -> Result:
    return _status(call, "Accepted" if accepted else "Rejected")


class Commands:
    def __init__(self, relay: ChargerRelay, chargers: CentralSystem) -> None:
        self._relay, self._backoffice, self._caps = relay, relay.backoffice, relay.caps
        self._chargers = chargers
        self._handlers: dict[str, Callable[[Call], Awaitable[Reply]]] = {
            "SetChargingProfile": self._set_profile,
            "ClearChargingProfile": self._clear_profiles,
            "GetChargingProfiles": self._report_profiles,
            "RemoteStartTransaction": self._start,
            "RequestStartTransaction": self._start,
            "RemoteStopTransaction": self._stop,
            "ChangeConfiguration": self._change_key,
            "SetVariables": self._set_variables,
            "TriggerMessage": self._trigger,
            "ExtendedTriggerMessage": self._trigger,
            "InstallCertificate": self._certificate,
            "CertificateSigned": self._certificate,
            "SendLocalList": self._local_list,
        }
        # Match actions in any case, or a lenient charger could be sent a blocked call under another spelling.
        self._spellings = {action.lower(): action for action in (*self._handlers, *_REFUSALS)}

    async def handle(self, call: Call, version: Version) -> Reply:
        if self._relay.uplink.version not in (None, version):
            return Error(call.id, "GenericError", "the charger speaks another version now")
        if not (call.action.isascii() and call.action.isalnum()):
            return Error(call.id, "NotImplemented")
        call = replace(call, action=self._spellings.get(call.action.lower(), call.action))
        if call.action in _REFUSALS:
            return _status(call, _REFUSALS[call.action])
        return await self._handlers.get(call.action, self._forward)(call)

    async def _forward(self, call: Call, payload: Payload | None = None) -> Reply:
        payload = call.payload if payload is None else payload
        if not is_json(payload):
            return Error(call.id, "PropertyConstraintViolation", "a number is not finite")
        reply = await self._chargers.call(self._relay.name, call.action, payload)
        if isinstance(reply, NoReply):
            cause = "is not connected" if reply is NoReply.UNSENT else "did not answer"
            return Error(call.id, "GenericError", f"the charger {cause}")
        return replace(reply, id=call.id)

    async def _local_id(self, named: object) -> int | None:
        if (issued_id := lenient.integer(named)) is None:
            return None
        await self._relay.uplink.reply_stored()
        return await self._backoffice.outbox.local_id(self._relay.name, issued_id)

    async def _stop(self, call: Call) -> Reply:
        if (number := await self._local_id(call.payload.get("transactionId"))) is None:
            return _accepted_or_rejected(call, False)
        return await self._forward(call, call.payload | {"transactionId": number})

    async def _start(self, call: Call) -> Reply:
        payload, utc, tag = dict(call.payload), self._backoffice.clock.utc(), tag_in(call.payload)
        before, new = self._caps.installed, None
        if wire := lenient.record(payload.pop("chargingProfile", None)):
            new = Installed(wire, _connector(payload) or 0, utc, driver=pseudonym(tag))
            if wire.get("chargingProfilePurpose") != TRANSACTION or not self._caps.install(new, utc):
                return _accepted_or_rejected(call, False)
            await self._backoffice.flush()
        self._relay.learn(tag, Verdict("accepted", None))
        reply = await self._forward(call, payload)
        if new and (outcome(reply) is Outcome.REJECTED or self._relay.uplink.version is None):
            self._caps.replace(before, self._backoffice.clock.utc())
        return reply

    async def _set_profile(self, call: Call) -> Reply:
        old_version = "csChargingProfiles" in call.payload
        wire = lenient.record(call.payload.get("csChargingProfiles" if old_version else "chargingProfile"))
        if (connector := _connector(call.payload)) is None:
            return _accepted_or_rejected(call, False)
        new = Installed(wire, connector, self._backoffice.clock.utc())
        if wire.get("chargingProfilePurpose") == TRANSACTION:
            named = wire.get("transactionId")
            local = await self._local_id(named) if old_version else named
            session = self._caps.sessions().get(connector)
            if session is None or (named is not None and str(local) != session.transaction):
                return _accepted_or_rejected(call, False)
            new.session = session.id
        accepted = self._caps.install(new, new.received)
        await self._backoffice.flush()
        return _accepted_or_rejected(call, accepted)

    def _matching(self, ids: list[object], criteria: Payload) -> list[Installed]:
        if ids:
            return [one for one in self._caps.installed if one.profile.id in map(lenient.integer, ids)]
        return [
            one
            for one in self._caps.installed
            if _connector(criteria) in (None, one.connector)
            and criteria.get("chargingProfilePurpose") in (None, one.profile.purpose)
            and lenient.integer(criteria.get("stackLevel")) in (None, one.profile.level)
        ]

    async def _clear_profiles(self, call: Call) -> Reply:
        payload = call.payload
        number = payload.get("id", payload.get("chargingProfileId"))
        criteria = lenient.record(payload.get("chargingProfileCriteria", payload))
        gone = self._matching([] if number is None else [number], criteria)
        self._caps.replace(
            [one for one in self._caps.installed if one not in gone], self._backoffice.clock.utc()
        )
        await self._backoffice.flush()
        return _status(call, "Accepted" if gone else "Unknown")

    async def _report_profiles(self, call: Call) -> Reply:
        criteria = lenient.record(call.payload.get("chargingProfile")) | {
            "evseId": call.payload.get("evseId")
        }
        ids = criteria.get("chargingProfileId")
        found = self._matching(ids if isinstance(ids, list) else [], criteria)
        for one in found:
            report = {"requestId": call.payload.get("requestId"), "chargingLimitSource": "CSO"}
            report |= {"evseId": one.connector, "chargingProfile": [one.wire], "tbc": one is not found[-1]}
            self._relay.uplink.tell(Call("", "ReportChargingProfiles", report))
        return _status(call, "Accepted" if found else "NoProfiles")

    def _screened(self, key: str, value: object) -> str | bool:
        """Check a change of a setting.

        Returns the value to send to the charger, or a bool (accepted or not) if the charger is not to be
        asked.
        """
        text = str(value).lower() if isinstance(value, bool) else str(value)
        if key.lower() in HEARTBEAT:  # the charger's own interval is how we know that it is there
            if (interval_s := lenient.integer(text)) is None or interval_s < 0:
                return False
            self._relay.registration.set_heartbeat(interval_s)
            self._relay.uplink.wake()
            return True
        relay, meter_interval_s = self._relay, self._backoffice.station.site.ocpp.meter_interval_s
        needs = Needs(meter_interval_s, self._chargers.measurands(relay.name), relay.account.allow_keys)
        permitted = needs.permitted(key, text)
        return False if permitted is None else permitted

    async def _change_key(self, call: Call) -> Reply:
        key = call.payload.get("key")
        value = self._screened(str(key), call.payload.get("value", ""))
        if isinstance(value, bool):
            return _accepted_or_rejected(call, value)
        return await self._forward(call, {"key": key, "value": value})

    async def _set_variables(self, call: Call) -> Reply:
        passed, results = [], []
        for entry in lenient.records(call.payload.get("setVariableData")):
            names = (str(lenient.record(entry.get(part)).get("name")) for part in ("component", "variable"))
            value = self._screened(".".join(names), entry.get("attributeValue", ""))
            if isinstance(value, bool):
                named = {
                    key: entry[key] for key in ("component", "variable", "attributeType") if key in entry
                }
                results.append(named | {"attributeStatus": "Accepted" if value else "Rejected"})
            else:
                passed.append(entry | {"attributeValue": value})
        if not (passed or results):
            return Error(call.id, "OccurrenceConstraintViolation", "no variables")
        reply = await self._forward(call, {"setVariableData": passed}) if passed else Result(call.id, {})
        if isinstance(reply, Error):
            return reply
        theirs = lenient.records(reply.payload.get("setVariableResult"))
        return Result(call.id, reply.payload | {"setVariableResult": [*theirs, *results]})

    async def _trigger(self, call: Call) -> Reply:
        wanted = call.payload.get("requestedMessage")
        if wanted in _OWN_SIGNINGS:
            return _accepted_or_rejected(call, False)
        # The charger's own boot message would look like a reboot, after which its limits count as lost.
        if wanted == "BootNotification" and self._relay.registration.again():
            self._relay.uplink.wake()
            return _accepted_or_rejected(call, True)
        return await self._forward(call)

    async def _certificate(self, call: Call) -> Reply:
        foreign = call.payload.get("certificateType") in _FOREIGN_CERTIFICATES
        return await self._forward(call) if foreign else _accepted_or_rejected(call, False)

    async def _local_list(self, call: Call) -> Reply:
        for entry in lenient.records(call.payload.get("localAuthorizationList")):
            if authorization := verdict_in(entry):
                self._relay.learn(tag_in(entry), authorization)
            else:
                self._backoffice.authorizations.forget(self._relay.account, tag_in(entry))
        return await self._forward(call)


def _connector(payload: Payload) -> int | None:
    return lenient.integer(payload.get("evseId", payload.get("connectorId")))
