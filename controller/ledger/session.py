"""One charging session, and the reading of its energy register."""

from dataclasses import dataclass, field

from drivers.charger import Outlet

_MOST_BASELINES = 8
_ROUNDING_KWH = 0.011
_JUMP_KWH = 25.0


@dataclass(slots=True)
class Session:
    """Times are UTC on our clock. The fields are the stored format: add to them only with defaults."""

    id: int
    charger: str
    connector: int
    transaction: str
    started: float
    #: When we heard of the start, which is later than `started` for one that was queued offline.
    received: float
    tag: str | None = field(default=None, repr=False)
    authorized: bool = True
    start_key: str | None = None
    stop_key: str | None = None
    ended: float | None = None
    end_reason: str = ""
    #: The end was concluded from a status or a new start, and a late stop may still correct it.
    inferred: bool = False
    #: A stop that fits no session. Only its end and `stop_kwh` are known.
    orphan: bool = False
    energy_kwh: float = 0.0
    discharged_kwh: float = 0.0
    cost: float = 0.0
    costed_kwh: float = 0.0  # the energy that `cost` covers
    start_kwh: float | None = None
    stop_kwh: float | None = None
    baselines_kwh: list[float] = field(default_factory=list)
    register_restarted: bool = False
    before_jump_kwh: float | None = None
    reservation: int | None = None
    # What the driver, the car or the operator said.
    stated_kwh: float | None = None
    departure: float | None = None
    certain: bool = False
    charge_now: bool = False
    paused: bool = False
    #: The state of charge down to which the driver lends the battery. None: no discharge.
    discharge_floor: float | None = None
    #: The energy that a recruited driver leaves to the station's use: negative for discharge.
    recruited_kwh: float = 0.0
    # What the car showed.
    soc: float | None = None
    capacity_kwh: float | None = None
    #: The session's net energy at which the battery is full.
    full_at_kwh: float | None = None
    discharge_kw: float = 0.0
    declared_kw: float | None = None
    max_kw: float = 0.0
    #: What it could have taken, as far as is known. 0 for a car that may not or would not charge.
    able_kw: float = 0.0
    satisfied: bool = False
    #: We have switched its charger down to one phase.
    on_one_phase: bool = False
    #: A digest of the secret with which a driver's phone claimed the session.
    claim: str | None = field(default=None, repr=False)

    @property
    def outlet(self) -> Outlet:
        return Outlet(self.charger, self.connector)

    def read_soc(self, soc: float | None) -> None:
        """Record the state of charge, and estimate the capacity from it and the room that the car reported.

        SoC comes in whole percent, so the estimate is made to err on the low side.
        """
        self.soc = self.soc if soc is None else soc
        if self.capacity_kwh is None and self.full_at_kwh is not None and self.soc is not None:
            room_kwh = self.full_at_kwh - self.energy_kwh + self.discharged_kwh
            self.capacity_kwh = room_kwh / (1.01 - self.soc) if room_kwh > 0 else None

    def has_passed(self, register_kwh: float) -> bool:
        """Whether the register showed this earlier in the session."""
        return any(0 <= register_kwh - baseline < self.energy_kwh for baseline in self.baselines_kwh)

    def read_register(self, register_kwh: float, most_kwh: float, own: bool = True) -> None:
        """Update the session's energy from a register reading, up to a plausible `most_kwh`.

        Chargers mix lifetime and session registers, and restart them. Each such series has its baseline, and
        a reading belongs to the one that explains it with the least growth. `own` is False for a reading that
        is not tied to the session, such as a clock-aligned one.
        """
        fits = [
            register_kwh - baseline
            for baseline in self.baselines_kwh
            if self.energy_kwh - _ROUNDING_KWH <= register_kwh - baseline <= most_kwh
        ]
        before_kwh, self.before_jump_kwh = self.before_jump_kwh, None
        if fits:
            self.before_jump_kwh = self.energy_kwh if min(fits) - self.energy_kwh > _JUMP_KWH else None
            self.energy_kwh = max(self.energy_kwh, min(fits))
            return
        if before_kwh is not None and before_kwh <= register_kwh - self.baselines_kwh[0] < self.energy_kwh:
            self.energy_kwh = register_kwh - self.baselines_kwh[0]  # the jump was one false reading
            return
        if own and self.energy_kwh == 0 and register_kwh < min(self.start_kwh or 0.0, most_kwh):
            self.energy_kwh = register_kwh  # the session's own register, after a lifetime one at the start
        self.register_restarted |= own and bool(self.baselines_kwh)
        self.baselines_kwh.append(register_kwh - self.energy_kwh)
        del self.baselines_kwh[1:-_MOST_BASELINES]

    def read_last_register(self, register_kwh: float, most_kwh: float) -> None:
        """Take the stop's reading. The energy is stop minus start, unless the register restarted between."""
        self.stop_kwh = register_kwh
        billed_kwh = register_kwh - (register_kwh if self.start_kwh is None else self.start_kwh)
        if 0 < billed_kwh <= most_kwh and (billed_kwh >= self.energy_kwh or not self.register_restarted):
            self.energy_kwh = billed_kwh
        else:
            self.read_register(register_kwh, most_kwh)
