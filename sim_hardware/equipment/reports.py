"""A connector's own meter: what it reports, which need not be what flows."""

import random
from collections import deque
from collections.abc import Set
from typing import NamedTuple

from sim_hardware.equipment.wiring import Phases
from sim_hardware.site.errors import ChargerErrors
from sim_hardware.site.faults import Quirk
from sim_hardware.site.plant import ChargerSpec

#: A replayed reading is one of the latest so many.
REPLAYED_FROM = 10


class Report(NamedTuple):
    """One reading. Currents and power are negative while the car discharges."""

    #: The true time of the reading. The charger's clock may be off from it.
    at: float
    #: By the phases as the charger labels them. None on DC, and from a charger that reports only energy.
    currents_a: Phases | None
    power_kw: float | None
    register_kwh: float
    export_register_kwh: float = 0


class Reporter:
    """Turns true readings into those that a charger with errors and quirks gives."""

    def __init__(self, spec: ChargerSpec, kw_per_a: float, seed: str) -> None:
        self._spec, self._kw_per_a = spec, kw_per_a
        self._draw = random.Random(seed)
        self._earlier: deque[Report] = deque(maxlen=REPLAYED_FROM)
        self._stuck: Report | None = None

    def set_frozen(self, true: Report, errors: ChargerErrors) -> None:
        """Freeze on this reading, stay frozen, or thaw, as the errors say."""
        self._stuck = (self._stuck or self._miscalibrated(true, errors)) if errors.frozen else None

    def forget(self) -> None:
        """A transaction has begun or ended, and readings from before that are not replayed."""
        self._earlier.clear()

    def report(self, true: Report, errors: ChargerErrors, quirks: Set[Quirk]) -> Report:
        if self._happens(errors.replay_share) and (old := [one for one in self._earlier if one.at < true.at]):
            return self._draw.choice(old)
        if self._stuck:
            report = self._stuck._replace(at=true.at)
        elif self._happens(errors.spike_share):
            report = self._showing(true, errors.spike_a)
        else:
            report = self._miscalibrated(true, errors)
        report = self._with_quirks(report, quirks)
        self._earlier.append(report)
        return report

    def _happens(self, share: float) -> bool:
        return share > 0 and self._draw.random() < share

    def _miscalibrated(self, true: Report, errors: ChargerErrors) -> Report:
        if not true.power_kw or (errors.report_scale, errors.report_offset_a) == (1, 0):
            return true
        size_a = abs(true.power_kw) / self._kw_per_a / self._phases_in_use(true)
        return self._showing(true, max(size_a * errors.report_scale + errors.report_offset_a, 0))

    def _showing(self, true: Report, size_a: float) -> Report:
        """The reading with a current of this size on each phase in use, and the power to match."""
        phases = self._phases_in_use(true)
        current_a = -size_a if (true.power_kw or 0) < 0 else size_a
        currents_a = current_a, current_a if phases > 1 else 0.0, current_a if phases > 2 else 0.0
        return true._replace(
            currents_a=currents_a if true.currents_a else None, power_kw=current_a * phases * self._kw_per_a
        )

    def _phases_in_use(self, true: Report) -> int:
        """All of the charger's, on DC and while nothing flows."""
        return sum(one != 0 for one in true.currents_a or ()) or len(self._spec.grid_phases)

    def _with_quirks(self, report: Report, quirks: Set[Quirk]) -> Report:
        if Quirk.ENERGY_ONLY in quirks:
            registers_kwh = round(report.register_kwh, 3), round(report.export_register_kwh, 3)
            return Report(report.at, None, None, *registers_kwh)
        if Quirk.LABELS_BY_GRID_PHASE in quirks and report.currents_a:
            on = dict(zip(self._spec.grid_phases, report.currents_a, strict=False))
            return report._replace(currents_a=(on.get(0, 0.0), on.get(1, 0.0), on.get(2, 0.0)))
        return report
