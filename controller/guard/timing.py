"""How long the guard waits for things. Seconds throughout."""

import math
from dataclasses import dataclass
from typing import Self

from controller.site.file import Site


@dataclass(frozen=True, slots=True)
class Timing:
    lease_s: float
    meter_stale_s: float
    settle_s: float
    min_on_s: float
    min_off_s: float
    turn_s: float
    retry_s: float
    phase_switch_s: float
    margin_a: float
    #: A charger that has not answered by then is budgeted around.
    answer_s: float = 3
    #: IEC 61851 gives a car 5 s to follow a new limit, and the limit takes up to 1 s to reach it.
    react_s: float = 6
    #: A battery has followed its set-point by then.
    inverter_s: float = 4
    #: Even a prompt meter shows a change up to this much later than a charger reports it.
    meter_lag_s: float = 2
    #: A drop in the building's load is believed once it has lasted this long, which also rides out noise.
    hold_s: float = 3
    #: Raises are this far apart. Changes under `deadband_a` wait `lazy_s`, unless a limit needs them.
    raise_gap_s: float = 2
    lazy_s: float = 30
    deadband_a: float = 1
    #: A car that leaves current unused for this long loses it to others who want it.
    unused_s: float = 15
    #: A new car is offered its full current for this long at most, whatever the price.
    trial_s: float = 45
    #: A charger's reading counts for three of its observed intervals, and at least this long.
    reading_s: float = 15
    #: Leases that no limit needs at once go out this many a tick, so that replies to chargers never queue.
    routine_orders: float = 100
    #: The share of the meter's error that the battery corrects in one tick.
    gain: float = 0.7
    #: False where devices are known to be right, so that time is not spent on checking them.
    checks_devices: bool = True

    @classmethod
    def of(cls, site: Site) -> Self:
        return cls(
            site.ocpp.lease_s, **site.safety.model_dump(exclude={"unseen_chargers", "stop_disobedient"})
        )

    @classmethod
    def ideal(cls, site: Site) -> Self:
        """For devices that answer and obey at once and report only changes, as in a replay."""
        safety = site.safety
        return cls(
            lease_s=1e9,
            meter_stale_s=math.inf,
            settle_s=0,
            min_on_s=safety.min_on_s,
            min_off_s=safety.min_off_s,
            turn_s=safety.turn_s,
            retry_s=safety.retry_s,
            phase_switch_s=math.inf,
            margin_a=0,
            react_s=0,
            inverter_s=0,
            meter_lag_s=0,
            hold_s=0,
            raise_gap_s=0,
            lazy_s=0,
            deadband_a=0,
            unused_s=0,
            trial_s=0,
            reading_s=math.inf,
            routine_orders=math.inf,
            gain=1,
            checks_devices=False,
        )

    @property
    def renew_s(self) -> float:
        return self.lease_s / 3

    @property
    def rise_s(self) -> float:
        """When a lease below the fail-safe current may rise to it.

        Other leases can be younger by one renewal and the wait for its answer, and a battery keeps its
        set-point 20 s past a lease. All of them have fallen by this time.
        """
        return self.lease_s + self.renew_s + 30
