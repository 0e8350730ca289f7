"""Which of a charger's settings the back office may change.

Makers keep the server's address and load limits under keys of their own, so unknown keys are refused.
"""

from collections.abc import Collection
from dataclasses import dataclass

from drivers.ocpp import lenient
from drivers.ocpp.commissioning import joined
from drivers.ocpp.state import BASIC_MEASURANDS

HEARTBEAT = lenient.words("HeartbeatInterval, OCPPCommCtrlr.HeartbeatInterval")
_MEASURANDS = lenient.words("MeterValuesSampledData, SampledDataCtrlr.TxUpdatedMeasurands")
_REGISTERS = lenient.words("SampledDataCtrlr.TxStartedMeasurands, SampledDataCtrlr.TxEndedMeasurands")
_INTERVAL = lenient.words("MeterValueSampleInterval, SampledDataCtrlr.TxUpdatedInterval")
_SWITCHES = lenient.words("SampledDataCtrlr.Enabled, SmartChargingCtrlr.Enabled")
#: Refused even if listed in `allow_keys`: OCPP 1.6 keys, and 2.x components or their variables.
_NEVER = lenient.words(
    "AuthorizationKey, SecurityProfile, CpoName, SecurityCtrlr, NetworkConfiguration, SmartChargingCtrlr,"
    "OCPPCommCtrlr.NetworkConfigurationPriority, OCPPCommCtrlr.ActiveNetworkProfile"
)
_HARMLESS = lenient.words(
    "AllowOfflineTxForUnknownId, AuthorizationCacheEnabled, AuthorizeRemoteTxRequests, BlinkRepeat,"
    "ClockAlignedDataInterval, ConnectionTimeOut, LightIntensity, LocalAuthListEnabled,"
    "LocalAuthorizeOffline, LocalPreAuthorize, MaxEnergyOnInvalidId, MeterValuesAlignedData,"
    "MinimumStatusDuration, ResetRetries, StopTransactionOnEVSideDisconnect, StopTransactionOnInvalidId,"
    "StopTxnAlignedData, StopTxnSampledData, TransactionMessageAttempts, TransactionMessageRetryInterval,"
    "UnlockConnectorOnEVSideDisconnect, WebSocketPingInterval, AlignedDataCtrlr, AuthCacheCtrlr, AuthCtrlr,"
    "DisplayMessageCtrlr, ISO15118Ctrlr, LocalAuthListCtrlr, MonitoringCtrlr, PaymentCtrlr,"
    "ReservationCtrlr, TariffCostCtrlr, TxCtrlr, WebPaymentsCtrlr, SampledDataCtrlr.SignReadings,"
    "SampledDataCtrlr.SignStartedReadings, SampledDataCtrlr.SignUpdatedReadings,"
    "SampledDataCtrlr.TxEndedInterval, OCPPCommCtrlr.MessageAttempts, OCPPCommCtrlr.MessageAttemptInterval,"
    "OCPPCommCtrlr.OfflineThreshold, OCPPCommCtrlr.PublicKeyWithSignedMeterValue,"
    "OCPPCommCtrlr.QueueAllMessages, OCPPCommCtrlr.ResetRetries, OCPPCommCtrlr.UnlockOnEVSideDisconnect,"
    "OCPPCommCtrlr.WebSocketPingInterval, ClockCtrlr.TimeZone"
)


@dataclass(frozen=True)
class Needs:
    """The settings that load management needs on one charger, and the extra keys that the site allows."""

    meter_interval_s: float
    measurands: list[str]
    allowed_keys: Collection[str]

    def permitted(self, key: str, value: str) -> str | None:
        """The value to send for a key, or for `Component.Variable`. None if the change is refused."""
        key = key.lower()
        if key in _MEASURANDS:
            return joined(value, self.measurands)
        if key in _REGISTERS:
            return joined(value, BASIC_MEASURANDS[:1])
        if key in _INTERVAL:
            return value if value.isdecimal() and 0 < float(value) <= max(1, self.meter_interval_s) else None
        if key in _SWITCHES:
            return value if value.lower() == "true" else None
        names = {key, key.partition(".")[0]}
        allowed = names & (_HARMLESS | {name.lower() for name in self.allowed_keys})
        return value if allowed and not names & _NEVER else None
