"""What `stationd check` says about a site."""

import asyncio
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from controller.commissioning.devices import build_hub
from controller.commissioning.probe import probe
from controller.site.file import Site
from controller.site.wiring import BOUNDS_PER_NODE, TOTAL, Wiring
from drivers.clock import Clock
from drivers.errors import InputError


def review(site: Site, path: Path, probing: bool) -> dict[str, Any]:
    wiring = Wiring(site)
    failsafe_a = wiring.failsafe_currents_a()
    try:
        findings = asyncio.run(probe(site, Clock())) if probing else []
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return {
        "ok": all(finding.ok for finding in findings),
        "site": site.site.id,
        "circuits": list(_circuits(wiring, failsafe_a)),
        "chargers": [
            {
                "id": one.id,
                "circuit": one.circuit,
                "wiring": [f"L{phase + 1}" for phase in one.grid_phases],
                "connectors": one.connectors,
                "max_current_a": round(one.rated_a(wiring.voltage_v), 1),
                "failsafe_current_a": round(failsafe_a[one.id], 1),
            }
            for one in site.chargers
        ],
        "devices": [{"device": one.device, "ok": one.ok, "finding": one.text} for one in findings],
        "warnings": list(_warnings(wiring, failsafe_a)),
    }


def _circuits(wiring: Wiring, failsafe_a: dict[str, float]) -> Iterator[dict[str, object]]:
    load_a = wiring.other_load_a({})
    for charger in wiring.site.chargers:
        for bound, weight in wiring.loads(charger, charger.grid_phases, every=True):
            load_a[bound] += failsafe_a[charger.id] * weight * charger.connectors
    names = [node.reason.subject or wiring.site.site.id for node in wiring.nodes]
    for index, node in enumerate(wiring.nodes):
        phase_a, total_a = node.limits_a[0], node.limits_a[TOTAL]
        yield {
            "id": names[index],
            "parent": None if node.parent is None else names[node.parent],
            "max_current_a": phase_a if phase_a < float("inf") else None,
            "import_limit_kw": round(wiring.kw(total_a), 2) if total_a < float("inf") else None,
            "failsafe_load_a": [round(load_a[index * BOUNDS_PER_NODE + phase], 1) for phase in range(3)],
        }


def _forgetful_warnings(wiring: Wiring, failsafe_a: dict[str, float]) -> Iterator[str]:
    load_a, at_risk = wiring.other_load_a({}), set()
    for charger in wiring.site.chargers:
        current_a = charger.rated_a(wiring.voltage_v) if charger.forgets_limits else failsafe_a[charger.id]
        for bound, weight in wiring.loads(charger, charger.grid_phases):
            load_a[bound] += current_a * weight * charger.connectors
            if charger.forgets_limits:
                at_risk.add(bound)
    if over := [bound for bound in sorted(at_risk) if load_a[bound] > wiring.limits_a[bound] + 1e-6]:
        yield f"chargers with forgets_limits can overload {wiring.name(over[0])} while they are offline"


def _warnings(wiring: Wiring, failsafe_a: dict[str, float]) -> Iterator[str]:
    site = wiring.site
    if stopped := [name for name, current_a in failsafe_a.items() if current_a == 0]:
        more = f" and {len(stopped) - 8} more" if len(stopped) > 8 else ""
        yield f"{', '.join(stopped[:8])}{more} will not charge while stationd is down: the fail-safe is 0 A"
    for bound, other_a in enumerate(wiring.other_load_a({})):
        if other_a > wiring.limits_a[bound]:
            yield f"the worst-case load alone exceeds {wiring.name(bound)}"
    for charger in site.chargers:
        phases = charger.grid_phases[:1] if charger.phase_switching else charger.grid_phases
        for bound, weight in wiring.loads(charger, phases):
            if wiring.limits_a[bound] < charger.min_current_a * weight:
                where = "one phase" if charger.phase_switching else "all its phases"
                least = f"{charger.min_current_a:g} A on {where}"
                yield f"{charger.id} cannot get {least} within {wiring.name(bound)}"
                break
    yield from _forgetful_warnings(wiring, failsafe_a)
    if site.chargers and not (site.ocpp.free_vend or site.ocpp.tags or site.backoffice):
        yield "no tag may charge yet: set ocpp.free_vend or ocpp.tags, or add tags on the dashboard"
    if site.http.token is not None and site.http.token.get_secret_value() == "change-me":
        yield "http.token is still the example's"
    if site.meter is None and (site.pv or site.battery):
        yield "without a [meter] the site is taken to have no other load"
    try:
        build_hub(site, Clock(), lambda *_: None, lambda *_: None)
    except InputError as error:
        yield f"only `replay` and `run --simulate` can use this file: {error}"
