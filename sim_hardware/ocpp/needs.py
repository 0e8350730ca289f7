"""What a car says about itself by ISO 15118, as OCPP 2.x passes it on."""

import math
from typing import Any

from sim_hardware.equipment.cars import DC_VOLTAGE_V, Car
from sim_hardware.equipment.chargers import Charger
from sim_hardware.ocpp.schedules import format_time

AC_MODES = {1: "AC_single_phase", 2: "AC_two_phase", 3: "AC_three_phase"}


def charging_needs(charger: Charger, car: Car, version: str) -> dict[str, Any]:
    needs: dict[str, Any] = {}
    wanted_wh, max_w, voltage_v = (
        round(car.wanted_kwh * 1000),
        round(car.max_kw * 1000),
        charger.world.plant.voltage_v,
    )
    if car.departure < math.inf:
        needs["departureTime"] = format_time(car.departure + charger.clock_offset_s)
    if version == "2.1" and car.discharge_kw:
        capacity_wh = car.capacity_kwh * 1000
        return needs | {
            "requestedEnergyTransfer": "DC_BPT" if charger.is_dc else "AC_BPT",
            "controlMode": "DynamicControl",
            "v2xChargingParameters": {
                "maxChargePower": max_w,
                "maxDischargePower": round(car.discharge_kw * 1000),
                "evTargetEnergyRequest": wanted_wh,
                "evMinEnergyRequest": round((car.floor_soc - car.soc) * capacity_wh),
                "evMaxEnergyRequest": round((1 - car.soc) * capacity_wh),
                "targetSoC": round(car.target_soc * 100),
            },
        }
    if charger.is_dc:
        return needs | {
            "requestedEnergyTransfer": "DC",
            "dcChargingParameters": {
                "evMaxCurrent": math.ceil(max_w / DC_VOLTAGE_V),
                "evMaxVoltage": round(DC_VOLTAGE_V),
                "evMaxPower": max_w,
                "energyAmount": wanted_wh,
                "evEnergyCapacity": round(car.capacity_kwh * 1000),
                "stateOfCharge": round(car.soc * 100),
                "bulkSoC": round(car.knee_soc * 100),
            },
        }
    return needs | {
        "requestedEnergyTransfer": AC_MODES[min(car.phases, charger.phases)],
        "acChargingParameters": {
            "energyAmount": wanted_wh,
            "evMinCurrent": math.ceil(car.least_offer_a),
            "evMaxCurrent": round(max_w / voltage_v / car.phases),
            "evMaxVoltage": round(voltage_v),
        },
    }
