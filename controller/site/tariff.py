"""What energy and power cost."""

import re
from collections.abc import Mapping
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from drivers.clock import DAY_S, QUARTER_S
from drivers.series import Array, Series
from drivers.settings import NonNegative, Positive, Settings

_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAYS = {"all": range(7), "weekdays": range(5), "weekends": range(5, 7)} | {
    name[:length]: range(day, day + 1) for day, name in enumerate(_DAY_NAMES) for length in (3, None)
}


def _days(value: object) -> tuple[int, ...]:
    names = [str(name).lower() for name in (value if isinstance(value, list | tuple) else [value])]
    if not names or not all(name in _DAYS for name in names):
        raise ValueError('should be "all", "weekdays", "weekends", or a list such as ["mon", "sat"]')
    return tuple(sorted({day for name in names for day in _DAYS[name]}))


def _minute(value: object) -> int:
    found = re.fullmatch(r"(\d{1,2}):([0-5]\d)(:00)?", str(value))
    if not found or (minute := int(found[1]) * 60 + int(found[2])) > 1440:
        raise ValueError('should be a time from "00:00" to "24:00"')
    return minute


Price = Annotated[float, Field(ge=-1e6, le=1e6, strict=True)]
Minute = Annotated[int, BeforeValidator(_minute)]
Month = Annotated[int, Field(ge=1, le=12, strict=True)]


class Period(Settings):
    """Local times. A period that ends no later than it starts runs over midnight, from the days named."""

    months: Annotated[tuple[Month, ...], Field(min_length=1)] = tuple(range(1, 13))
    days: Annotated[tuple[int, ...], BeforeValidator(_days)] = tuple(range(7))
    start: Annotated[Minute, Field(alias="from")] = 0
    end: Annotated[Minute, Field(alias="to")] = 1440
    price_per_kwh: Price
    export_price_per_kwh: Price | None = None

    def covers(self, local: datetime) -> bool:
        minute, day = local.hour * 60 + local.minute, local.weekday()
        if local.month not in self.months:
            return False
        if self.start < self.end:
            return day in self.days and self.start <= minute < self.end
        return (minute >= self.start and day in self.days) or (
            minute < self.end and (day - 1) % 7 in self.days
        )


class Bill(NamedTuple):
    energy: float  # less what exports earn
    demand: float
    peak_kw: float

    @property
    def total(self) -> float:
        return self.energy + self.demand


class Tariff(Settings):
    """`[tariff]`. Where the series "price" or "export_price" has values, they replace the fixed prices."""

    currency: Annotated[str, Field(max_length=16)] = ""
    price_per_kwh: Price = 0
    export_price_per_kwh: Price = 0
    #: Fees and taxes on each imported kWh, added to the series "price".
    surcharge_per_kwh: Price = 0
    demand_charge_per_kw: NonNegative = 0
    energy_value_per_kwh: Positive | None = None
    periods: Annotated[tuple[Period, ...], Field(max_length=500)] = ()

    def buy(self, edges: Array, zone: tzinfo, series: Mapping[str, Series]) -> Array:
        """The mean price of an imported kWh in each interval between `edges`."""
        return overlay(self._fixed(edges, zone, 0), series.get("price"), edges, self.surcharge_per_kwh)

    def sell(self, edges: Array, zone: tzinfo, series: Mapping[str, Series]) -> Array:
        return overlay(self._fixed(edges, zone, 1), series.get("export_price"), edges)

    def bill(
        self, imports: Series, zone: tzinfo, series: Mapping[str, Series], until: float = np.inf
    ) -> Bill:
        """The cost of a net import in kW. What comes after `until` counts towards the month before it."""
        quarters = quarter_edges(imports.edges[0], imports.edges[-1])
        edges = np.union1d(imports.edges, quarters)
        kwh = np.nan_to_num(imports.means(edges)) * np.diff(edges) / 3600
        bought_kwh = np.maximum(kwh, 0)
        energy = bought_kwh @ self.buy(edges, zone, series) + (kwh - bought_kwh) @ self.sell(
            edges, zone, series
        )
        quarter_kw = np.add.reduceat(bought_kwh, np.searchsorted(edges, quarters[:-1])) * 3600 / QUARTER_S
        months = months_of(np.minimum(quarters[:-1], until - 1), zone)
        peaks_kw = [float(quarter_kw[months == month].max()) for month in np.unique(months)]
        return Bill(float(energy), self.demand_charge_per_kw * sum(peaks_kw), max(peaks_kw))

    def _fixed(self, edges: Array, zone: tzinfo, side: int) -> Array:
        if all((one.price_per_kwh, one.export_price_per_kwh)[side] is None for one in self.periods):
            return np.full(len(edges) - 1, float((self.price_per_kwh, self.export_price_per_kwh)[side]))
        moments, *sums = _fixed_sums(self, zone, int(edges[0] // DAY_S), int(edges[-1] // DAY_S) + 1)
        paid = np.interp(edges, moments, sums[side])
        prices: Array = (paid[1:] - paid[:-1]) / (edges[1:] - edges[:-1])
        return prices.round(7)


@lru_cache(maxsize=16)
def _fixed_sums(tariff: Tariff, zone: tzinfo, first_day: int, end_day: int) -> tuple[Array, Array, Array]:
    """Moments over whole UTC days, and the integrals of the import and the export price up to each."""
    # Offsets and clock changes fall on quarter-hours, so only these and the periods' own minutes matter.
    minutes = {0} | {minute % 15 for period in tariff.periods for minute in (period.start, period.end)}
    quarters = np.arange(first_day * DAY_S, end_day * DAY_S, QUARTER_S)
    starts = np.add.outer(quarters, 60.0 * np.array(sorted(minutes))).ravel()
    buy = np.full(len(starts), float(tariff.price_per_kwh))
    sell = np.full(len(starts), float(tariff.export_price_per_kwh))
    for index, start in enumerate(starts.tolist()):
        local = datetime.fromtimestamp(start, zone)
        if period := next((one for one in reversed(tariff.periods) if one.covers(local)), None):
            buy[index] = period.price_per_kwh
            if period.export_price_per_kwh is not None:
                sell[index] = period.export_price_per_kwh
    edges = np.append(starts, end_day * DAY_S)
    return (
        edges,
        np.append(0, np.cumsum(buy * np.diff(edges))),
        np.append(0, np.cumsum(sell * np.diff(edges))),
    )


def overlay(values: Array, series: Series | None, edges: Array, plus: float = 0.0) -> Array:
    """`values`, replaced in the intervals of which `series` knows something."""
    if series is None or not len(series.values):
        return values
    known = series.means(edges)
    return np.where(np.isnan(known), values, known + plus)


def quarter_edges(start: float, end: float) -> Array:
    """The edges of the clock quarter-hours that cover `start` to `end`."""
    return np.arange(start // QUARTER_S, -(-end // QUARTER_S) + 1) * QUARTER_S


def month_bounds(utc: float, zone: tzinfo) -> tuple[float, float]:
    """The start and end of the billing period, a local calendar month, around a moment."""
    local = datetime.fromtimestamp(utc, zone)
    following = datetime(local.year + local.month // 12, local.month % 12 + 1, 1, tzinfo=zone)
    return datetime(local.year, local.month, 1, tzinfo=zone).timestamp(), following.timestamp()


def months_of(times: Array, zone: tzinfo) -> NDArray[np.intp]:
    """The billing period of each of some rising times, counted from 0."""
    ends = [month_bounds(times[0], zone)[1]]
    while ends[-1] <= times[-1]:
        ends.append(month_bounds(ends[-1], zone)[1])
    return np.searchsorted(ends, times, side="right")
