"""What the guard needs from a plan."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.site.limits import Cause, Reason


@dataclass(frozen=True, slots=True)
class Directive:
    """What a plan asks of the guard now. The empty directive shares everything by least laxity.

    The guard gives each car its `car_kw`, as far as the 6 A floor and the limits allow. It then hands what
    is left of `cars_kw` to the cars in the order of `rank`, lowest first, and equally among equal ranks.
    A car without a rank is ranked by its laxity in hours.
    """

    car_kw: Mapping[str, float] = field(default_factory=dict)  # negative: discharge
    rank: Mapping[str, float] = field(default_factory=dict)
    #: All cars together should take no more. None: whatever the limits allow.
    cars_kw: float | None = None
    reason: Reason = Reason(Cause.PRICE)  # noqa: RUF009
    #: None: the battery stores surplus PV and covers the site's load.
    battery_kw: float | None = None
    #: The battery departs from `battery_kw` to hold this import.
    hold_import_kw: float | None = None
    #: The quarter-hour mean import that is worth paying for.
    peak_kw: float | None = None
    #: PV is curtailed to hold this export, as when the export price is negative.
    export_kw: float | None = None

    @property
    def goal_kw(self) -> float | None:
        """The import to hold, if a task of the grid's asks for it."""
        return self.hold_import_kw if self.reason.cause is Cause.GRID_OPERATOR else None
