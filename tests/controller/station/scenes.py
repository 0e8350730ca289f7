"""Sets up cars on a Rig, and records second by second what the simulator's physics makes of them."""

import re
import tomllib

from sim_hardware.equipment.cars import Car
from tests.faults.rig import MONDAY, Rig

#: On the 40 A fuse of `site_of`, this leaves 20 A for cars while the meter is not believed.
METER = {"worst_case_load_kw": 13.8}
NOON = MONDAY + 12 * 3600
KW_PER_A = 0.23


def car(**options):
    """Takes 32 A on three phases, and does not get full."""
    return Car(**{"capacity_kwh": 500} | options)


def single_phase_car(**options):
    return car(**{"phases": 1, "max_kw": 32 * KW_PER_A} | options)


def watch(rig, seconds, look=Rig.currents_a):
    """Run without the rig's jumps over quiet time. Returns what `look` saw after each second."""
    seen = []
    for _ in range(round(seconds)):
        rig.run(1)
        seen.append(look(rig))
    return seen


def charging(site, cars, gap_s=60, house_a=0, **options):
    """A rig on which the cars have come to CP1, CP2 and so on, each followed by `gap_s`."""
    rig = Rig(site, **options)
    set_house(rig, house_a)
    watch(rig, 10)
    for number, one in enumerate(cars, 1):
        rig.plug(f"CP{number}", one)
        watch(rig, gap_s)
    return rig


def set_house(rig, current_a):
    """The building draws this on each phase."""
    rig.world.set_extra_load("house", [current_a] * 3)


def socket(rig, name):
    """The simulator's connector, as opposed to the station's idea of it."""
    return rig.world.chargers[name].connectors[1]


def restart(rig, down_s=10, site=None):
    """Kill the daemon and start it again, perhaps with an edited site file."""
    rig.station.ledger.commit()  # the daemon does so as it runs, the rig only at a start or stop
    rig.kill()
    watch(rig, down_s)
    rig.site = site or rig.site
    rig.boot()


def longest_overload_s(rig):
    return max((one.duration_s for one in rig.world.monitor.overloads), default=0)


def fuse_a(rig):
    """The current through the most loaded of the site's fuses."""
    return max(map(abs, rig.world.site.currents_a))


def limits_sent_a(rig, name, since=0):
    return [
        lease.steps[0].current_a for at, lease in rig.orders if lease.outlet.charger == name and at >= since
    ]


def advised_line(alarm):
    """The site-file line that an alarm gives, parsed."""
    found = re.search(r"set (\w+ = (?:\[.*?\]|true|false|\d+(?:\.\d+)?))", alarm)
    assert found, f"no site-file line in {alarm!r}"
    return tomllib.loads(found[1])
