"""A task is paid by its energy, so what has gone missing is made up inside the tolerance band."""

_CATCH_UP_H = 5 / 60
#: This share of the goal, at each edge of the band, is left to the noise of the load.
_NOISE = 0.02
#: Making up needs spare cars, which are there only part of the time.
_TRUSTED = 0.2


def catch_up_kw(lacking_kwh: float, goal_kw: float, tolerance: float, recruiting: bool) -> float:
    """What to add to the goal. A site that recruits keeps a little ahead: its last minutes run short."""
    most_kw = max(0.0, tolerance - _NOISE) * goal_kw
    ahead_kw = tolerance * goal_kw if recruiting else 0.0
    return min(max(lacking_kwh / _CATCH_UP_H + ahead_kw, -most_kw), most_kw)


def slack_kwh(lacking_kwh: float, goal_kw: float, tolerance: float, left_h: float) -> float:
    """How much more can go missing and still be made up."""
    return _TRUSTED * max(0.0, tolerance - _NOISE) * goal_kw * left_h - lacking_kwh
