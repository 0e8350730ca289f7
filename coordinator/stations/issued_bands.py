"""What each station may be drawing, given that any message to it may or may not have arrived."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from drivers.mqtt.coordination import Award
from drivers.series import Array

#: Changes of a band below this are rounding, and not worth a wait.
_NEGLIGIBLE_KW = 1e-3


class Band(NamedTuple):
    """The most that a station may import and export in each slot."""

    import_kw: Array
    export_kw: Array


class Lease(BaseModel):
    """The binding part of an award: its slots up to its expiry."""

    serial: int
    edges: list[float]
    import_kw: list[float]
    export_kw: list[float]

    @classmethod
    def of(cls, award: Award) -> "Lease":
        slots = int(np.searchsorted(award.edges, award.expires))
        return cls(
            serial=award.serial,
            edges=[*award.edges[:slots], award.expires],
            import_kw=award.max_import_kw[:slots],
            export_kw=award.max_export_kw[:slots],
        )

    def most(self, edges: Array, default_kw: tuple[float, float]) -> Array:
        """The highest import and export (two rows) that this lease allows at any moment of each slot."""
        own = np.array([-np.inf, *self.edges, np.inf])
        overlaps = (own[:-1] < edges[1:, None]) & (own[1:] > edges[:-1, None])
        rows = zip(default_kw, (self.import_kw, self.export_kw), strict=True)
        return np.array([(overlaps * [default, *kw, default]).max(axis=1) for default, kw in rows])


class IssuedBands(BaseModel):
    """The bands issued to one station that it may still be using. Saved before any award is sent."""

    #: The last serial issued.
    serial: int = 0
    #: The highest serial that the station has acknowledged, and the one that it reported last.
    acknowledged: int = 0
    reported: int = 0
    #: The acknowledged lease, and all later ones.
    leases: list[Lease] = []
    #: The defaults for import and export that the station has announced.
    default_kw: tuple[float, float] | None = None

    @property
    def settled(self) -> bool:
        return self.acknowledged == self.serial

    def issue(self, lease: Lease, now: float) -> None:
        self.serial = lease.serial
        self.leases = [*(one for one in self.leases if one.edges[-1] > now), lease]

    def report(self, holds: int) -> None:
        self.reported = holds
        self.acknowledged = max(self.acknowledged, holds)
        self.leases = [lease for lease in self.leases if lease.serial >= self.acknowledged]

    def budget(self, edges: Array, default_kw: tuple[float, float], *, alive: bool) -> Band:
        """The widest of all the bands that the station may hold.

        The default is among them unless the station is alive and has just confirmed a lease: a station that
        forgot its band uses the default, and the chargers of a dead one fall back to currents that fit it.
        """
        possible = [lease.most(edges, default_kw) for lease in self.leases]
        if not (alive and any(lease.serial == self.reported for lease in self.leases)):
            possible.append(np.outer(default_kw, np.ones(len(edges) - 1)))
        return Band(*np.max(possible, axis=0))


def lowering(new: Mapping[str, Band], old: Mapping[str, Band]) -> NDArray[np.bool_]:
    """The slots in which some station may still hold more than its new band."""
    excess_kw = np.array([np.subtract(old[name], band) for name, band in new.items()])
    return np.asarray((excess_kw > _NEGLIGIBLE_KW).any(axis=(0, 1)))


def without_raises(new: Band, old: Band, slots: NDArray[np.bool_]) -> Band:
    return Band(*np.where(slots, np.minimum(new, old), new))
