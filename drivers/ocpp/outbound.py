"""Our calls, as each OCPP version spells them. A call is None if that version's schema cannot express it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import count
from string import hexdigits
from typing import ClassVar, NamedTuple

from drivers.charger import Outcome
from drivers.ocpp import lenient
from drivers.ocpp.frames import Error, Payload, Result
from drivers.ocpp.profiles import Profile, timestamp
from drivers.ocpp.rpc import NoReply, Reply

_GRANTED = {"accepted", "scheduled", "unlocked", "rebootrequired"}
#: An ISO 14443 card has a number of 4, 7 or 10 bytes.
_CARD_DIGITS = (8, 14, 20)


class Message(NamedTuple):
    action: str
    payload: Payload


def outcome(reply: Reply) -> Outcome:
    match reply:
        case Result() if status := lenient.text(reply.payload.get("status")).lower():
            return Outcome.ACCEPTED if status in _GRANTED else Outcome.REJECTED
        # A charger that failed half-way may have applied the call.
        case Error() if reply.code not in ("InternalError", "GenericError"):
            return Outcome.REJECTED
    return Outcome.REJECTED if reply is NoReply.UNSENT else Outcome.UNANSWERED


class Outbound(ABC):
    #: The charger's settings that we read or write, by our own names for them.
    KEYS: ClassVar[dict[str, str]]
    #: The messages that tell the state of a charger which has not just booted.
    STATE_MESSAGES: ClassVar[tuple[str, ...]]

    @abstractmethod
    def set_profile(self, profile: Profile) -> Message | None: ...

    @abstractmethod
    def clear_profile(self, profile_id: int) -> Message: ...

    @abstractmethod
    def clear_level(self, purpose: str, stack_level: int, connector: int | None = None) -> Message: ...

    @abstractmethod
    def read_settings(self, names: Iterable[str]) -> Message: ...

    @abstractmethod
    def settings_in(self, payload: Payload) -> dict[str, str]:
        """The values in the reply to `read_settings`, by our names."""

    @abstractmethod
    def write_setting(self, name: str, value: str) -> Message: ...

    @abstractmethod
    def written(self, reply: Reply) -> Outcome: ...

    @abstractmethod
    def trigger(self, message: str, connector: int = 0) -> Message: ...

    @abstractmethod
    def remote_start(self, connector: int, tag: str) -> Message | None: ...

    @abstractmethod
    def remote_stop(self, transaction: str) -> Message | None: ...

    @abstractmethod
    def unlock(self, connector: int) -> Message: ...

    @abstractmethod
    def reset(self, hard: bool) -> Message: ...

    @abstractmethod
    def set_available(self, connector: int, available: bool) -> Message: ...

    @abstractmethod
    def reserve(self, connector: int, reservation: int, tag: str, until: float) -> Message | None: ...

    def cancel_reservation(self, reservation: int) -> Message:
        return Message("CancelReservation", {"reservationId": reservation})

    def _by_our_names(self, values: dict[str, object]) -> dict[str, str]:
        found = {key.lower(): lenient.text(value, 2500) for key, value in values.items()}
        return {name: found[key.lower()] for name, key in self.KEYS.items() if found.get(key.lower())}


class Outbound16(Outbound):
    KEYS: ClassVar[dict[str, str]] = {
        "units": "ChargingScheduleAllowedChargingRateUnit",
        "max_periods": "ChargingScheduleMaxPeriods",
        "max_stack_level": "ChargeProfileMaxStackLevel",
        "measurands": "MeterValuesSampledData",
        "meter_interval": "MeterValueSampleInterval",
        "heartbeat": "HeartbeatInterval",
    }
    STATE_MESSAGES = ("StatusNotification",)
    _TAG_LENGTH = 20

    def set_profile(self, profile: Profile) -> Message | None:
        fields = {"chargingProfileId": profile.id, **profile.common_fields()}
        if profile.transaction is not None:
            if (number := lenient.integer(profile.transaction)) is None:
                return None
            fields["transactionId"] = number
        fields["chargingSchedule"] = profile.schedule
        return Message("SetChargingProfile", {"connectorId": profile.connector, "csChargingProfiles": fields})

    def clear_profile(self, profile_id: int) -> Message:
        return Message("ClearChargingProfile", {"id": profile_id})

    def clear_level(self, purpose: str, stack_level: int, connector: int | None = None) -> Message:
        criteria = {"chargingProfilePurpose": purpose, "stackLevel": stack_level}
        return Message("ClearChargingProfile", criteria | _given("connectorId", connector))

    def read_settings(self, names: Iterable[str]) -> Message:
        return Message("GetConfiguration", {"key": [self.KEYS[name] for name in names]})

    def settings_in(self, payload: Payload) -> dict[str, str]:
        entries = lenient.records(payload.get("configurationKey"))
        return self._by_our_names({lenient.text(entry.get("key")): entry.get("value") for entry in entries})

    def write_setting(self, name: str, value: str) -> Message:
        return Message("ChangeConfiguration", {"key": self.KEYS[name], "value": value})

    def written(self, reply: Reply) -> Outcome:
        return outcome(reply)

    def trigger(self, message: str, connector: int = 0) -> Message:
        return Message("TriggerMessage", {"requestedMessage": message, **_given("connectorId", connector)})

    def remote_start(self, connector: int, tag: str) -> Message | None:
        payload = {"idTag": tag, **_given("connectorId", connector)}
        return Message("RemoteStartTransaction", payload) if len(tag) <= self._TAG_LENGTH else None

    def remote_stop(self, transaction: str) -> Message | None:
        number = lenient.integer(transaction)
        return None if number is None else Message("RemoteStopTransaction", {"transactionId": number})

    def unlock(self, connector: int) -> Message:
        return Message("UnlockConnector", {"connectorId": connector})

    def reset(self, hard: bool) -> Message:
        return Message("Reset", {"type": "Hard" if hard else "Soft"})

    def set_available(self, connector: int, available: bool) -> Message:
        return Message("ChangeAvailability", {"connectorId": connector, "type": _operative(available)})

    def reserve(self, connector: int, reservation: int, tag: str, until: float) -> Message | None:
        payload = {"connectorId": connector, "reservationId": reservation, "expiryDate": timestamp(until)}
        return Message("ReserveNow", payload | {"idTag": tag}) if len(tag) <= self._TAG_LENGTH else None


class Outbound2(Outbound):
    KEYS: ClassVar[dict[str, str]] = {
        "units": "SmartChargingCtrlr.RateUnit",
        "max_periods": "SmartChargingCtrlr.PeriodsPerSchedule",
        "max_stack_level": "SmartChargingCtrlr.ProfileStackLevel",
        "time": "ClockCtrlr.DateTime",
        "discharge": "V2XChargingCtrlr.Enabled",
        "measurands": "SampledDataCtrlr.TxUpdatedMeasurands",
        "meter_interval": "SampledDataCtrlr.TxUpdatedInterval",
        "heartbeat": "OCPPCommCtrlr.HeartbeatInterval",
    }
    STATE_MESSAGES = ("StatusNotification", "TransactionEvent")
    _ID_LENGTH = 36
    _remote_starts = count(1)

    def set_profile(self, profile: Profile) -> Message | None:
        fields = {"id": profile.id, **profile.common_fields(), **_given("transactionId", profile.transaction)}
        fields["chargingSchedule"] = [{"id": profile.id, **profile.schedule}]
        message = Message("SetChargingProfile", {"evseId": profile.connector, "chargingProfile": fields})
        return message if len(profile.transaction or "") <= self._ID_LENGTH else None

    def clear_profile(self, profile_id: int) -> Message:
        return Message("ClearChargingProfile", {"chargingProfileId": profile_id})

    def clear_level(self, purpose: str, stack_level: int, connector: int | None = None) -> Message:
        criteria = {
            "chargingProfilePurpose": purpose,
            "stackLevel": stack_level,
            **_given("evseId", connector),
        }
        return Message("ClearChargingProfile", {"chargingProfileCriteria": criteria})

    def read_settings(self, names: Iterable[str]) -> Message:
        return Message("GetVariables", {"getVariableData": [self._variable(name) for name in names]})

    def settings_in(self, payload: Payload) -> dict[str, str]:
        values = {}
        for entry in lenient.records(payload.get("getVariableResult")):
            names = (
                lenient.text(lenient.record(entry.get(key)).get("name")) for key in ("component", "variable")
            )
            values[".".join(names)] = entry.get("attributeValue")
        return self._by_our_names(dict(values))

    def write_setting(self, name: str, value: str) -> Message:
        return Message(
            "SetVariables", {"setVariableData": [self._variable(name) | {"attributeValue": value}]}
        )

    def written(self, reply: Reply) -> Outcome:
        if isinstance(reply, Result) and (results := lenient.records(reply.payload.get("setVariableResult"))):
            reply = Result(reply.id, {"status": results[0].get("attributeStatus")})
        return outcome(reply)

    def trigger(self, message: str, connector: int = 0) -> Message:
        return Message("TriggerMessage", {"requestedMessage": message, **_evse(connector)})

    def remote_start(self, connector: int, tag: str) -> Message | None:
        payload = {"idToken": _token(tag), "remoteStartId": next(self._remote_starts)}
        message = Message("RequestStartTransaction", payload | _given("evseId", connector))
        return message if len(tag) <= self._ID_LENGTH else None

    def remote_stop(self, transaction: str) -> Message | None:
        message = Message("RequestStopTransaction", {"transactionId": transaction})
        return message if len(transaction) <= self._ID_LENGTH else None

    def unlock(self, connector: int) -> Message:
        return Message("UnlockConnector", {"evseId": connector, "connectorId": 1})

    def reset(self, hard: bool) -> Message:
        return Message("Reset", {"type": "Immediate" if hard else "OnIdle"})

    def set_available(self, connector: int, available: bool) -> Message:
        return Message("ChangeAvailability", {"operationalStatus": _operative(available), **_evse(connector)})

    def reserve(self, connector: int, reservation: int, tag: str, until: float) -> Message | None:
        payload = {"id": reservation, "expiryDateTime": timestamp(until), "idToken": _token(tag)}
        message = Message("ReserveNow", payload | _given("evseId", connector))
        return message if len(tag) <= self._ID_LENGTH else None

    def _variable(self, name: str) -> Payload:
        component, variable = self.KEYS[name].split(".")
        return {"component": {"name": component}, "variable": {"name": variable}}


def _given(key: str, value: object) -> Payload:
    return {key: value} if value else {}


def _evse(connector: int) -> Payload:
    return {"evse": {"id": connector}} if connector else {}


def _token(tag: str) -> Payload:
    """A tag as an OCPP 2.x token.

    A reservation and its remote start must agree on both its text and its type.
    """
    is_card = len(tag) in _CARD_DIGITS and all(digit in hexdigits for digit in tag)
    return {"idToken": tag, "type": "ISO14443" if is_card else "Central"}


def _operative(available: bool) -> str:
    return "Operative" if available else "Inoperative"
