"""The battery's set-point and the PV limit."""

import math

from controller.guard.snapshot import Snapshot
from controller.site.file import Site

_PROBE_SHARE = 0.03
_AT_LIMIT_KW = 0.05


def battery_setpoint_kw(snapshot: Snapshot, gain: float, shared_kw: float, held_kw: float) -> float:
    """The plan's battery power, adjusted to the peak and the export limit, and under what the cars leave.

    `shared_kw` is the room beside the cars' new shares, and `held_kw` beside what they may still draw.
    """
    battery, directive = snapshot.battery, snapshot.directive
    if battery is None or snapshot.import_kw is None:
        return 0.0
    rest_kw = snapshot.import_kw - battery.power_kw
    if directive.hold_import_kw is None and directive.battery_kw is not None:
        wanted_kw = directive.battery_kw
    else:
        holding_kw = (directive.hold_import_kw or 0.0) - rest_kw
        wanted_kw = battery.setpoint_kw + gain * (holding_kw - battery.setpoint_kw)
    wanted_kw = min(wanted_kw, snapshot.peak_kw - rest_kw, shared_kw, held_kw)
    # Storing a surplus comes before curtailing it.
    wanted_kw = max(wanted_kw, -snapshot.export_limit_kw - rest_kw)
    return round(min(max(wanted_kw, -battery.discharge_kw), battery.charge_kw), 3)


def pv_limit_kw(snapshot: Snapshot, battery_kw: float, site: Site) -> float | None:
    """None lifts the limit."""
    if site.pv is None:
        return None
    planned_kw = snapshot.directive.export_kw
    export_kw = min(snapshot.export_limit_kw, math.inf if planned_kw is None else planned_kw)
    if snapshot.import_kw is None or snapshot.pv_kw is None:
        limit_kw = snapshot.export_limit_kw
    else:
        limit_kw = snapshot.pv_kw + snapshot.import_kw + export_kw
        if battery := snapshot.battery:
            # A nearly full battery takes less than it is told, and then only what it takes counts.
            lag_kw = battery_kw - battery.power_kw
            limit_kw += min(0.0, lag_kw) if battery.lags else lag_kw
            within = snapshot.import_kw + export_kw > -_AT_LIMIT_KW
            if within and not battery.lags and planned_kw is None:
                # A curtailed surplus shows on no meter, so try a higher limit while the battery has room.
                limit_kw += min(battery.charge_kw - battery_kw, _PROBE_SHARE * site.pv.rated_kw)
    if limit_kw >= site.pv.rated_kw and site.standing_export_kw is None:
        return None
    # A revert timer runs only under a limit, so an inverter that must fall back always has one.
    return round(min(max(0.0, limit_kw), site.pv.rated_kw), 3)
