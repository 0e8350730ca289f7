"""What is known about one charger, apart from its connectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from controller.site.file import Charger
from drivers.charger import Connected


class Habit(Enum):
    """Something that a charger has been seen to do, and that the guard works around from then on."""

    ENDS_SESSION_AT_ZERO = auto()
    #: It divides a limit in watts by all its phases, whatever number we name.
    SPREADS_WATTS = auto()
    SWITCHES = auto()
    FAILS_TO_SWITCH = auto()


@dataclass(slots=True)
class ChargerFacts:
    settings: Charger
    rated_a: float
    failsafe_a: float
    #: The most that its stored default profile allows.
    default_a: float
    #: Each order in which its terminals may be on the grid's phases. Usually only the site file's.
    wirings: Sequence[tuple[int, ...]]
    #: A meter could have confirmed that order by now, and has not.
    is_unconfirmed: bool = False
    link: Connected | None = None  # the latest, kept while it is offline
    online: bool = False
    #: When it last went online or offline.
    link_changed: float = -math.inf
    default_due: float | None = None
    #: The most that it may hold with no end, beside the others' fail-safe currents.
    endless_a: float = 0.0
    habits: set[Habit] = field(default_factory=set)
    deviations: dict[str, str] = field(default_factory=dict)
    #: The back office's caps by connector, 0 for all together: (A, kW).
    caps: dict[int, tuple[float | None, float | None]] = field(default_factory=dict)

    @property
    def avoids_pauses(self) -> bool:
        """It is sent 0 A only when a limit needs that."""
        return self.settings.no_pause or (bool(self.habits) and Habit.ENDS_SESSION_AT_ZERO in self.habits)

    def grid_phases(self, labels: tuple[int, ...]) -> tuple[set[int], set[int]]:
        """The grid phases that a car may be loading, and those that it is sure to, by its readings' labels.

        A car uses the charger's first terminals. Other labels name either grid phases or other terminals.
        """
        first = tuple(range(len(labels)))
        options = [set(wiring[: len(labels)]) for wiring in self.wirings]
        if labels != first and set(labels) not in options:
            options.append(set(labels))
            options += [
                {wiring[one] for one in labels} for wiring in self.wirings if labels[-1] < len(wiring)
            ]
        return set.union(*options), set.intersection(*options)
