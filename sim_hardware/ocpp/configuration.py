"""A charger's settings: keys in OCPP 1.6, and the same values as variables in 2.x."""

from sim_hardware.equipment.chargers import Charger
from sim_hardware.equipment.profiles import TOP_STACK_LEVEL
from sim_hardware.ocpp.readings import EXPORTS, MEASURANDS, USUAL
from sim_hardware.ocpp.schedules import format_time
from sim_hardware.site.faults import Quirk

SLOWEST_METERING_S = 60
#: The component and variable of OCPP 2.x that stand for a key.
VARIABLES = {
    ("OCPPCommCtrlr", "HeartbeatInterval"): "HeartbeatInterval",
    ("SampledDataCtrlr", "TxUpdatedInterval"): "MeterValueSampleInterval",
    ("SampledDataCtrlr", "TxUpdatedMeasurands"): "MeterValuesSampledData",
    ("SmartChargingCtrlr", "RateUnit"): "ChargingScheduleAllowedChargingRateUnit",
    ("SmartChargingCtrlr", "ProfileStackLevel"): "ChargeProfileMaxStackLevel",
    ("SmartChargingCtrlr", "PeriodsPerSchedule"): "ChargingScheduleMaxPeriods",
    ("SmartChargingCtrlr", "Entries"): "MaxChargingProfilesInstalled",
    ("SmartChargingCtrlr", "Phases3to1"): "ConnectorSwitch3to1PhaseSupported",
}


class Configuration:
    def __init__(self, charger: Charger) -> None:
        self.charger = charger
        self.writable: dict[str, str] = {}
        self.restore()

    def restore(self) -> None:
        measurands = (*USUAL, *EXPORTS) if self.charger.spec.bidirectional else USUAL
        self.writable = {
            "HeartbeatInterval": "300",
            "MeterValueSampleInterval": "30",
            "MeterValuesSampledData": ",".join(measurands),
        }

    @property
    def heartbeat_s(self) -> int:
        return int(self.writable["HeartbeatInterval"])

    @property
    def metering_s(self) -> int:
        """0 turns periodic readings off."""
        asked_s = int(self.writable["MeterValueSampleInterval"])
        return max(asked_s, SLOWEST_METERING_S) if Quirk.SLOW_METERING in self.charger.quirks else asked_s

    @property
    def measurands(self) -> list[str]:
        return self.writable["MeterValuesSampledData"].split(",")

    def keys(self) -> dict[str, str]:
        quirks, store = self.charger.quirks, self.charger.profiles
        watts_only = Quirk.WATTS_ONLY in quirks or (self.charger.is_dc and Quirk.AMPS_ONLY not in quirks)
        units = "Power" if watts_only else "Current" if Quirk.AMPS_ONLY in quirks else "Current,Power"
        return self.writable | {
            "NumberOfConnectors": str(len(self.charger.connectors)),
            "SupportedFeatureProfiles": "Core,Reservation,SmartCharging,RemoteTrigger",
            "ChargingScheduleAllowedChargingRateUnit": units,
            "ChargeProfileMaxStackLevel": str(TOP_STACK_LEVEL),
            "ChargingScheduleMaxPeriods": str(store.max_periods),
            "MaxChargingProfilesInstalled": str(store.max_profiles),
            "ConnectorSwitch3to1PhaseSupported": str(
                self.charger.phases == 3 and not self.charger.is_dc
            ).lower(),
        }

    def variables(self) -> dict[tuple[str, str], str]:
        keys = self.keys()
        values = {variable: keys[key] for variable, key in VARIABLES.items()}
        unit = ("SmartChargingCtrlr", "RateUnit")
        values[unit] = values[unit].replace("Current", "A").replace("Power", "W")
        values["SmartChargingCtrlr", "Enabled"] = values["SmartChargingCtrlr", "Available"] = "true"
        values["ClockCtrlr", "DateTime"] = format_time(self.charger.world.now + self.charger.clock_offset_s)
        if self.charger.spec.bidirectional:
            values["V2XChargingCtrlr", "Enabled"] = "true"
            values["V2XChargingCtrlr", "SupportedOperationModes"] = "Idle,ChargingOnly,CentralSetpoint"
        return values

    def change(self, key: str, value: str) -> bool:
        if key == "MeterValuesSampledData":
            names = [name.strip() for name in value.split(",")]
            valid = set(names) <= set(MEASURANDS) or Quirk.REBOOTS_ON_MEASURANDS in self.charger.quirks
            value = ",".join(names)
        else:
            valid = key in self.writable and value.isdecimal() and len(value) < 8
        if valid:
            self.writable[key] = value
        return valid
