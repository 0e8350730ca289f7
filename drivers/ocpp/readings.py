"""Sampled values of any OCPP version, turned into readings in our units."""

from collections.abc import Callable
from typing import NamedTuple

from drivers.charger import Measured, Outlet, Phases
from drivers.ocpp import lenient
from drivers.ocpp.frames import Payload
from drivers.ocpp.settings import ChargerLink

MAX_READINGS = 500
_ENERGY = {"": 1e-3, "wh": 1e-3, "kwh": 1.0}
_POWER = {"": 1e-3, "w": 1e-3, "kw": 1.0}
_CURRENT = {"": 1.0, "a": 1.0}
#: For each measurand that we use, the factor from each of its units to kWh, kW, A, V or a fraction.
_FACTORS = {
    "energy.active.import.register": _ENERGY,
    "energy.active.export.register": _ENERGY,
    "power.active.import": _POWER,
    "power.active.export": _POWER,
    "current.import": _CURRENT,
    "current.export": _CURRENT,
    "voltage": {"": 1.0, "v": 1.0},
    "soc": {"": 0.01, "percent": 0.01, "%": 0.01},
    "display.presentsoc": {"": 0.01, "percent": 0.01, "%": 0.01},
}
_TOTAL = 0
_PHASES = {"": _TOTAL, "l1": 1, "l2": 2, "l3": 3, "l1-n": 1, "l2-n": 2, "l3-n": 3}
#: In order of preference. "Upstream" is the grid connection, not this outlet.
_LOCATIONS = ("outlet", "cable", "ev", "body", "inlet")

#: By phase. None is a value that was sent and could not be read.
_Values = dict[int, float | None]
#: By measurand and location.
_Samples = dict[str, dict[str, _Values]]
Report = Callable[[str, str], None]


class Reading(NamedTuple):
    stamped: float | None
    measured: Measured


def read(
    meter_values: object, link: ChargerLink, outlet: Outlet, transaction: str | None, deviate: Report
) -> list[Reading]:
    """One reading per timestamp and context, oldest first."""
    groups: dict[tuple[float | None, str], _Samples] = {}
    for entry in lenient.records(meter_values)[-MAX_READINGS:]:
        stamped = lenient.moment(entry.get("timestamp"))
        for sample in lenient.records(entry.get("sampledValue")):
            context = lenient.text(sample.get("context"), 32) or "Sample.Periodic"
            _add(groups.setdefault((stamped, context), {}), sample, deviate)
    readings = [
        Reading(stamped, _measured(samples, link, outlet, transaction, context))
        for (stamped, context), samples in groups.items()
        if samples
    ]
    return sorted(readings, key=lambda reading: reading.stamped or 0)


def _word(value: object) -> str:
    return value.strip().lower() if isinstance(value, str) else ""


def _add(samples: _Samples, sample: Payload, deviate: Report) -> None:
    measurand = _word(sample.get("measurand")) or "energy.active.import.register"
    factors, phase = _FACTORS.get(measurand), _PHASES.get(_word(sample.get("phase")))
    if factors is None or phase is None or sample.get("format") == "SignedData":
        return
    measure = lenient.record(sample.get("unitOfMeasure"))
    unit = _word(measure.get("unit") or sample.get("unit"))
    exponent = lenient.integer(measure.get("multiplier") or 0) if measure else 0
    value = lenient.number(sample.get("value"))
    if value is None or unit not in factors or exponent is None or abs(exponent) > 9:
        deviate("unreadable_sample", f"{measurand} with the unit {unit[:20]!r} is taken as unknown")
        value = None
    else:
        value = value * 10.0**exponent * factors[unit]
    location = _word(sample.get("location")) or "outlet"
    samples.setdefault(measurand, {}).setdefault(location, {})[phase] = value


def _measured(
    samples: _Samples, link: ChargerLink, outlet: Outlet, transaction: str | None, context: str
) -> Measured:
    def register_kwh(measurand: str) -> float | None:
        value = _total(_values(samples, measurand))
        return value * link.energy_scale if value is not None and value >= 0 else None

    soc = _total(_values(samples, "soc") or _values(samples, "display.presentsoc"))
    return Measured(
        outlet,
        transaction,
        _currents_a(samples, link),
        _power_kw(samples, link),
        register_kwh("energy.active.import.register"),
        register_kwh("energy.active.export.register"),
        soc if soc is not None and 0 <= soc <= 1 else None,
        context,
    )


def _values(samples: _Samples, measurand: str) -> _Values:
    places = samples.get(measurand)
    return next((places[place] for place in _LOCATIONS if place in places), {}) if places else {}


def _by_phase(values: _Values) -> Phases | None:
    """Phases that were left out beside labelled ones carry nothing."""
    if values.keys() <= {_TOTAL}:
        return None
    l1, l2, l3 = values.get(1, 0.0), values.get(2, 0.0), values.get(3, 0.0)
    return None if l1 is None or l2 is None or l3 is None else (l1, l2, l3)


def _total(values: _Values) -> float | None:
    if (total := values.get(_TOTAL)) is not None:
        return total
    phases = _by_phase(values)
    return None if phases is None else sum(phases)


def _net(imported: _Values, exported: _Values) -> _Values:
    """Import less export. An export of zero says nothing about an import that was not sent."""
    net = dict(imported)
    for phase, value in exported.items():
        if value:
            net[phase] = (net.get(phase) or 0.0) - abs(value)
    return net


def _currents_a(samples: _Samples, link: ChargerLink) -> Phases | None:
    values = _net(_values(samples, "current.import"), _values(samples, "current.export"))
    if link.kind == "dc":  # its outlet carries direct current, which says little about the grid side
        imported, exported = (samples.get(name, {}) for name in ("current.import", "current.export"))
        values = _net(imported.get("inlet", {}), exported.get("inlet", {}))
    # One phase alone may be all that the charger measures. Only a power reading can show the others idle.
    alone = len(values) == 1 and (_TOTAL in values or _total(_values(samples, "power.active.import")) is None)
    if alone and (each := next(iter(values.values()))) is not None:
        return (each, each, each)
    return _by_phase(values)


def _power_kw(samples: _Samples, link: ChargerLink) -> float | None:
    imported, exported = (_total(_values(samples, f"power.active.{way}")) for way in ("import", "export"))
    if exported:
        return (imported or 0.0) - abs(exported)
    if imported is not None:
        return imported
    currents = _net(_values(samples, "current.import"), _values(samples, "current.export"))
    if link.kind == "ac":
        currents.pop(_TOTAL, None)
        if len(currents) < 2:  # on an unknown number of phases
            return None
    voltages = _values(samples, "voltage")
    powers_kw: _Values = {}
    for phase, current in currents.items():
        voltage = voltages.get(phase, voltages.get(_TOTAL)) if current else 0.0
        powers_kw[phase] = None if current is None or voltage is None else current * voltage / 1000
    return _total(powers_kw)
