"""What the month's charging cost, against charging every car at once."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from controller.ledger.quarter import Quarter
from controller.site.file import Site
from controller.site.tariff import Tariff, quarter_edges
from drivers.clock import QUARTER_S
from drivers.series import Array, Series

METHOD = (
    "This month's charging is priced twice with the tariff: as it happened, and as if each car had taken "
    "the same energy from plug-in at the highest power that it showed, within the site's connection. "
    "Both use the metered building and PV. Both leave out the battery and prices agreed on the feeder."
)


class Stay(NamedTuple):
    started: float
    ended: float  # now, for one that runs
    energy_kwh: float
    max_kw: float


class Savings(BaseModel):
    saved: float = Field(description="The sum of the next two. Negative if control cost more")
    saved_on_energy: float
    saved_on_peak: float
    energy_kwh: float = Field(description="What the cars took")
    peak_kw: float
    uncontrolled_peak_kw: float
    method: str = METHOD


def savings_of(
    site: Site,
    tariff: Tariff,
    quarters: Sequence[Quarter],
    stays: Sequence[Stay],
    series: Mapping[str, Series],
) -> Savings:
    """Compare the bill with uncontrolled charging.

    `quarters` are the month's, oldest first, and not empty.
    """
    edges = quarter_edges(quarters[0].start, quarters[-1].start + QUARTER_S)
    other_kw, cars_kw = np.zeros((2, len(edges) - 1))
    for one in quarters:
        index = round((one.start - edges[0]) / QUARTER_S)
        other_kw[index], cars_kw[index] = (one.load_kw or 0.0) - (one.pv_kw or 0.0), one.cars_kw
    eager_kw = _eager_kw(edges, stays)
    # Registers and integrated power differ a little. Saving must never come from delivering less.
    eager_kw = eager_kw * cars_kw.sum() / eager_kw.sum() if eager_kw.any() and cars_kw.sum() > 0 else cars_kw
    eager_kw = _within(eager_kw, np.maximum(site.site.limit_kw - other_kw, cars_kw))
    actual, eager = (
        tariff.bill(Series(edges, other_kw + kw), site.site.zone, series) for kw in (cars_kw, eager_kw)
    )
    return Savings(
        saved=round(eager.total - actual.total, 2),
        saved_on_energy=round(eager.energy - actual.energy, 2),
        saved_on_peak=round(eager.demand - actual.demand, 2),
        energy_kwh=round(float(cars_kw.sum()) * QUARTER_S / 3600, 2),
        peak_kw=round(actual.peak_kw, 2),
        uncontrolled_peak_kw=round(eager.peak_kw, 2),
    )


def _eager_kw(edges: Array, stays: Sequence[Stay]) -> Array:
    """The cars' power if each had charged at full power from plug-in.

    A stay that began before the first edge counts from there, with that part of its energy.
    """
    power_kw = np.zeros(len(edges) - 1)
    for started, ended, energy_kwh, max_kw in stays:
        start, stay_s = max(started, edges[0]), max(ended - started, 1.0)
        if energy_kwh > 0 and ended > start:
            rate_kw = max(max_kw, energy_kwh * 3600 / stay_s)
            end = start + energy_kwh * (ended - start) / stay_s / rate_kw * 3600
            first, last = (int((moment - edges[0]) // QUARTER_S) for moment in (start, end))
            covered_s = np.diff(np.clip(edges[first : last + 2], start, end))
            power_kw[first : last + 1] += rate_kw * covered_s / QUARTER_S
    return power_kw


def _within(wanted_kw: Array, room_kw: Array) -> Array:
    """Limit the power to `room_kw`.

    The excess waits for the next quarter-hour, as behind a simple limiter.
    """
    served_kw, waiting_kw = [], 0.0
    for wanted, room in zip(wanted_kw.tolist(), room_kw.tolist(), strict=True):
        served_kw.append(min(wanted + waiting_kw, room))
        waiting_kw += wanted - served_kw[-1]
    served_kw[-1] += waiting_kw
    return np.array(served_kw)
