"""The likely mistake behind a finding, and the site-file line that would mend it."""

import json
from collections.abc import Collection, Sequence
from statistics import fmean

from controller.commissioning.survey import PhaseOrder, Standing
from controller.site.wiring import TOTAL
from drivers.modbus.settings import ModbusDevice

_PHASES = ("L1", "L2", "L3")
#: A meter that shows less than this share of a step is not measuring that wire at all.
_DEAD_GAIN = 0.004


def wiring_advice(charger: str, order: PhaseOrder) -> str | None:
    if order.standing is Standing.WRONG:
        found = [_PHASES[phase] for phase in order.found[0]]
        if other := next((one for one in order.found if one[0] != order.found[0][0]), None):
            lines = f"{json.dumps(found)} or {json.dumps([_PHASES[phase] for phase in other])}"
            return f"charger {charger} is not wired as the site file says: check it, and set wiring = {lines}"
        fact = "has two phases swapped" if order.found[0][0] == order.listed[0] else f"starts on {found[0]}"
        return f"charger {charger} {fact}, unlike in the site file: set wiring = {json.dumps(found)}"
    if order.standing is Standing.SUSPECTED:
        return f"charger {charger} may not be wired as the site file says, so it is budgeted on all phases"
    return None


def gain_advice(device: ModbusDevice, gains: Sequence[float | None], phases: int) -> str:
    """For a meter that follows the cars backwards, or by the wrong amount."""
    by_phase = {phase: gain for phase, gain in enumerate(gains[:TOTAL]) if gain is not None}
    wrong = {phase: gain for phase, gain in by_phase.items() if gain != 1}
    if not wrong:  # only the total shows it
        wrong = by_phase = dict.fromkeys(range(phases), gains[TOTAL] or 0.0)
    is_on_all = len(wrong) == len(by_phase) and (len(wrong) > 1 or phases == 1)
    place = "" if is_on_all else f" on {_names(wrong)}"
    size = fmean(abs(gain) for gain in wrong.values())
    if size > 0.5 and (backwards := [phase for phase, gain in wrong.items() if gain < 0]):
        return f"falls{place} when cars draw more: {reversal_advice(device, backwards, phases)}"
    shows = f"shows {size:.0%} of what cars draw{place}"
    if is_on_all and size > _DEAD_GAIN:
        return f"{shows}: check its CTs' ratio, and set ct_ratio = {device.ct_ratio / size:.3g}"
    return f"{shows}: check that the CT is closed, has the right ratio, and is on the right wire"


def reversal_advice(device: ModbusDevice, backwards: Collection[int], phases: int) -> str:
    if len(backwards) >= phases:
        return f"its CTs seem to be fitted backwards, so set invert = {json.dumps(not device.invert)}"
    flipped = sorted(set(device.invert_phases) ^ {_PHASES[phase] for phase in backwards})
    line = f"invert_phases = {json.dumps(flipped)}"
    return f"the CT on {_names(backwards)} seems to be fitted backwards, so set {line}"


def _names(phases: Collection[int]) -> str:
    return " and ".join(_PHASES[phase] for phase in sorted(phases))
