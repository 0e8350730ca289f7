"""Catching up on a task. It is paid by energy, so a shortfall is made up within the tolerance band."""

_CATCH_UP_H = 5 / 60
#: This share of the goal, at each edge of the band, is left to the noise of the load.
_NOISE = 0.02
#: The share of the possible catch-up that is counted on. It needs spare cars, which are not always there.
_TRUSTED = 0.2


def catch_up_kw(lacking_kwh: float, goal_kw: float, tolerance: float, recruiting: bool) -> float:
    """The power to add to the goal.

    A site that recruits drivers aims a little ahead, because it tends to fall short in a task's last minutes.
    """
    most_kw = max(0.0, tolerance - _NOISE) * goal_kw
    ahead_kw = tolerance * goal_kw if recruiting else 0.0
    return min(max(lacking_kwh / _CATCH_UP_H + ahead_kw, -most_kw), most_kw)


def slack_kwh(lacking_kwh: float, goal_kw: float, tolerance: float, left_h: float) -> float:
    """How much more can go missing and still be made up."""
    return _TRUSTED * max(0.0, tolerance - _NOISE) * goal_kw * left_h - lacking_kwh
