"""One quarter-hour of the site, as the ledger stores it."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Quarter:
    """Mean powers of one clock quarter-hour. None is unknown."""

    start: float
    import_kw: float
    cars_kw: float
    load_kw: float | None = None
    pv_kw: float | None = None
