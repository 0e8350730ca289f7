"""Whether a charger's readings follow its limits. That it has accepted a limit proves nothing."""

import math
from enum import Enum, auto

from controller.chargers.allowance import Allowance
from controller.chargers.metering import TRICKLE_A
from controller.guard.timing import Timing

#: A charger that stays this little above its limit, plus this share, can still be steered.
_OFFSET_A, _OFFSET_SHARE = 3.0, 0.1
#: A smaller excess is the noise of its meter, and no reason to change anybody's limit.
_NOISE_A, _NOISE_SHARE = 0.03, 0.005
#: A reading that has moved by less has not followed a cut.
_FOLLOWED_A = 0.3
#: After a cut of this size, a reading that keeps its ratio to the limit within this share has followed.
_CLEAR_CUT_A, _SAME_SHARE = 3.0, 0.05


def tolerance_a(limit_a: float) -> float:
    """How far above its limit an obedient charger's reading may be."""
    return 0.5 + 0.03 * limit_a


class Conduct(Enum):
    #: Its readings follow its limits, perhaps a little above them.
    FOLLOWS = auto()
    IGNORES = auto()


class Obedience:
    """Lasts for one session. Times are monotonic."""

    def __init__(self, allowance: Allowance, timing: Timing) -> None:
        self._allowance, self._timing = allowance, timing
        self.conduct = Conduct.FOLLOWS
        #: Since when it has ignored its limit.
        self.since = math.inf
        #: How far above a limit it stays: by so many amperes, or by a share of the limit.
        self._offset_a = self._share = 0.0
        self._reported_a = 0.0
        #: Its last reading that was not taken in the middle of a drop.
        self._settled_a = 0.0

    def excess_a(self, held_a: float) -> float:
        """What it draws beyond `held_a`, by its own readings."""
        if self.conduct is Conduct.IGNORES:
            return max(0.0, self._reported_a - held_a)
        return self._usual_excess_a(held_a)

    def is_surprised_by(self, high_a: float, now: float) -> bool:
        """Whether a reading has jumped above all that the limits allow, as a spike would."""
        allowed_a = max(self._allowance.most_a(now), self._allowance.former_a)
        expected_a = max(allowed_a + self._usual_excess_a(allowed_a), self._reported_a)
        return high_a > expected_a + tolerance_a(expected_a)

    def judge(self, high_a: float, now: float) -> None:
        """Hold a new reading against the limits. If it shows a drop, that frees the current for others."""
        allowance = self._allowance
        most_a, former_a, before_a = allowance.most_a(now), allowance.former_a, self._reported_a
        self._reported_a, excess_a = high_a, high_a - most_a
        usual_a, has_time = self._usual_excess_a(most_a), now - allowance.lowered < self._timing.react_s
        noise_a = _NOISE_A + _NOISE_SHARE * most_a if most_a else TRICKLE_A
        has_risen = high_a > max(before_a, former_a + self._usual_excess_a(former_a)) + tolerance_a(former_a)
        if has_time and excess_a > usual_a + noise_a and not has_risen:
            return
        settled_a, self._settled_a, allowance.former_a = self._settled_a, high_a, 0.0
        if _is_in_proportion(settled_a, former_a, high_a, most_a):
            self._share = max(0.0, excess_a / most_a)
        elif excess_a > (usual_a + tolerance_a(most_a) if most_a else TRICKLE_A):
            self._share = 0.0
            is_small = most_a > 0 and excess_a <= _OFFSET_A + _OFFSET_SHARE * most_a
            should_have_moved = former_a - most_a >= 2 * _FOLLOWED_A or self.conduct is Conduct.IGNORES
            if not is_small or (should_have_moved and abs(high_a - settled_a) < _FOLLOWED_A):
                self.conduct, self.since, self._offset_a = Conduct.IGNORES, min(self.since, now), 0.0
                return
        self.conduct, self.since = Conduct.FOLLOWS, math.inf
        # Just after a raise, a smaller excess only means that the car has yet to follow.
        is_rising = now - allowance.changed < self._timing.react_s and allowance.changed > allowance.lowered
        if most_a and (excess_a > self._offset_a or not is_rising):
            self._offset_a = excess_a if excess_a > noise_a else 0.0
            self._share = min(self._share, self._offset_a / most_a)

    def forget(self) -> None:
        """Its readings have turned out to be false."""
        self.conduct, self.since = Conduct.FOLLOWS, math.inf
        self._reported_a = self._settled_a = self._offset_a = self._share = 0.0

    def _usual_excess_a(self, limit_a: float) -> float:
        return max(self._offset_a, self._share * limit_a) if limit_a else 0.0


def _is_in_proportion(before_a: float, former_a: float, high_a: float, most_a: float) -> bool:
    """Whether a reading has kept its ratio to the limit through a clear cut, from `former_a` to `most_a`."""
    is_clear_cut = most_a > 0 and former_a - most_a >= max(_CLEAR_CUT_A, 3 * _SAME_SHARE * former_a)
    return is_clear_cut and abs(high_a / most_a - before_a / former_a) < _SAME_SHARE
