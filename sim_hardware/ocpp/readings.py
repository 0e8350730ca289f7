"""A report of a connector's meter as OCPP's sampled values."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sim_hardware.equipment.cars import DC_VOLTAGE_V
from sim_hardware.equipment.connectors import Connector
from sim_hardware.equipment.reports import Report
from sim_hardware.site.faults import Quirk

ENERGY = "Energy.Active.Import.Register"
EXPORTS = ("Energy.Active.Export.Register", "Power.Active.Export", "Current.Export")
USUAL = (ENERGY, "Power.Active.Import", "Current.Import", "SoC")
MEASURANDS = (*USUAL, *EXPORTS, "Current.Offered", "Power.Offered", "Voltage")
PHASES = ("L1", "L2", "L3")


class Sample(NamedTuple):
    measurand: str
    value: float
    unit: str | None
    phase: str | None = None


def samples(connector: Connector, report: Report, measurands: Iterable[str], knows_soc: bool) -> list[Sample]:
    found = [
        _mislabelled(sample, connector.charger.quirks)
        for measurand in measurands
        if measurand != "SoC" or knows_soc
        for sample in _measure(connector, report, measurand)
    ]
    return found or samples(connector, report, [ENERGY], knows_soc)


def _measure(connector: Connector, report: Report, measurand: str) -> list[Sample]:
    charger = connector.charger
    sign = -1 if "Export" in measurand else 1
    power_w = max(sign * (report.power_kw or 0.0), 0.0) * 1000
    currents_a = [max(sign * one, 0.0) for one in report.currents_a or (0.0, 0.0, 0.0)]
    offered_a = (
        charger.rated_a if Quirk.MISLEADING_READBACK in charger.quirks else max(connector.offered[0], 0)
    )
    offered_w = offered_a * (connector.offered.phases or charger.phases) * charger.kw_per_a * 1000
    match measurand.split("."):
        case ["Energy", *_]:
            return _energy(connector, report, measurand)
        case ["Power", "Offered"]:
            return [Sample(measurand, offered_w, "W")]
        case ["Power", *_] if Quirk.PER_PHASE_ONLY in charger.quirks and not charger.is_dc:
            powers_w = [one * charger.kw_per_a * 1000 for one in currents_a]
            return [Sample(measurand, one, "W", phase) for one, phase in zip(powers_w, PHASES, strict=True)]
        case ["Power", *_]:
            return [Sample(measurand, power_w, "W")]
        case ["Current", "Offered"]:
            return [Sample(measurand, offered_w / DC_VOLTAGE_V if charger.is_dc else offered_a, "A")]
        case ["Current", _] if charger.is_dc:
            return [Sample(measurand, power_w / DC_VOLTAGE_V, "A")]
        case ["Current", _]:
            return [Sample(measurand, currents_a[at], "A", PHASES[at]) for at in _labelled(connector)]
        case ["Voltage"]:
            return _voltages(connector)
        case ["SoC"] if connector.car:
            return [Sample(measurand, int(connector.car.soc * 100 + 1e-4), "Percent")]
    return []


def _labelled(connector: Connector) -> Sequence[int]:
    """The phases, counted from 0, that the charger names in its readings."""
    charger = connector.charger
    by_grid = Quirk.LABELS_BY_GRID_PHASE in charger.quirks
    return sorted(charger.spec.grid_phases) if by_grid else range(charger.phases)


def _energy(connector: Connector, report: Report, measurand: str) -> list[Sample]:
    quirks = connector.charger.quirks
    energy_kwh = report.register_kwh if measurand == ENERGY else report.export_register_kwh
    if Quirk.SESSION_REGISTER in quirks and connector.session and measurand == ENERGY:
        energy_kwh = max(energy_kwh - connector.session.start_register_kwh, 0.0)
    if Quirk.ENERGY_ONLY in quirks:
        energy_kwh = round(energy_kwh, 3)
    return [Sample(measurand, energy_kwh * 1000, "Wh", "L1" if Quirk.PER_PHASE_ONLY in quirks else None)]


def _voltages(connector: Connector) -> list[Sample]:
    charger, voltage_v = connector.charger, connector.world.plant.voltage_v
    if charger.is_dc:
        return [Sample("Voltage", DC_VOLTAGE_V, "V")]
    if Quirk.LOOSE_PHASE_LABELS in charger.quirks:
        live = [
            Sample("Voltage", voltage_v if at in _labelled(connector) else 1.2, "V", one)
            for at, one in enumerate(PHASES)
        ]
        return [*live, Sample("Voltage", 0.4, "V", "N")]
    return [Sample("Voltage", voltage_v, "V", f"{PHASES[at]}-N") for at in _labelled(connector)]


def _mislabelled(sample: Sample, quirks: set[Quirk]) -> Sample:
    if Quirk.KWH_AS_WH in quirks and sample.unit == "Wh":
        return sample._replace(value=sample.value / 1000)
    if Quirk.KILO_UNITS in quirks and sample.unit in ("W", "Wh"):
        return sample._replace(value=sample.value / 1000, unit=f"k{sample.unit}")
    if Quirk.LOOSE_PHASE_LABELS in quirks and sample.unit == "A" and sample.phase:
        return sample._replace(phase=f"{sample.phase}-N")
    return sample._replace(unit=None) if Quirk.NO_UNITS in quirks else sample
