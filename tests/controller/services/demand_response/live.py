"""A whole station daemon with a battery and a car that lends its own, under an OpenADR event."""

from itertools import pairwise
from typing import NamedTuple

import httpx

from drivers.clock import Clock, iso
from stationd.station.run import open_station
from tests.controller.services.demand_response.rig import BATTERY, DC, METER, lender
from tests.controller.web.rig import EVENING, TOKEN, bearer, site_file
from tests.drivers.openadr.vtn import event, vtn
from tests.support import until

SETPOINT_KW = 15.0


class Held(NamedTuple):
    #: The task as `/api/tasks` has it, and the report that the server got.
    task: dict
    report: dict
    #: By the simulator.
    import_kwh: float
    minutes_kw: list
    car_kwh: float
    battery_kwh: float


async def hold_a_setpoint(folder, speed, minutes, version="3.1"):
    """The building draws about 50 kW, and the battery can give 20."""
    clock = Clock.accelerated(speed, EVENING)
    async with vtn(version) as server:
        site = site_file(
            folder,
            site={"max_current_a": 200},
            # A busy machine's pauses are multiplied by the clock's speed.
            safety={"meter_stale_s": max(4, 2 * speed)},
            meter=METER,
            battery=BATTERY,
            chargers=[{"id": "A"} | DC],
            simulation={"load_kw": 10, "check_schemas": True, "battery_soc": 0.8},
            demand_response={"openadr": server.settings | {"poll_s": 5, "subsidy_per_kwh": 0.5}},
        )
        async with (
            open_station(site, clock, simulate=True) as running,
            httpx.AsyncClient(
                base_url=running.url, headers=bearer(TOKEN), trust_env=False, timeout=60
            ) as http,
        ):
            station, live = running.daemon.station, running.hardware.live
            running.hardware.set_extra_load(42)
            await until(lambda: station.fleet.chargers["A"].online and station.plan)
            live.touch().connectors[0].plug(lender(clock.utc(), soc=0.8))
            session = await until(
                lambda: (found := station.connectors["A", 1].session) and found.soc and found
            )
            wishes = {"energy_kwh": 0.1, "departure": iso(clock.utc() + 6 * 3600), "discharge_floor": 0.3}
            (await http.patch(f"api/sessions/{session.id}", json=wishes)).raise_for_status()

            start = (clock.utc() + 2 * speed + 20) // 60 * 60 + 60
            marks = _mark_minutes(live.world, start, minutes)
            asked = {"reportDescriptors": [{"payloadType": "USAGE"}]}
            server.events.append(
                event("e1", start, f"PT{minutes}M", [{"DISPATCH_SETPOINT": SETPOINT_KW}], **asked)
            )
            await until(lambda: server.reports, 60 + (start + 60 * minutes - clock.utc()) / speed)
            (task,) = (await http.get("api/tasks")).json()["tasks"]
    kwh, car_kwh, soc = zip(*marks, strict=True)
    minutes_kw = [60 * (after - before) for before, after in pairwise(kwh)]
    battery_kwh = (soc[0] - soc[-1]) * BATTERY["capacity_kwh"]
    return Held(task, server.reports[0], kwh[-1] - kwh[0], minutes_kw, car_kwh[-1] - car_kwh[0], battery_kwh)


def _mark_minutes(world, start, minutes):
    """Reads the simulator's registers exactly as each minute turns."""
    marks, advance = [], world.advance

    def marking(time):
        while len(marks) <= minutes and (moment := start + 60 * len(marks)) <= time:
            advance(moment)
            net_kwh = world.site.import_kwh - world.site.export_kwh
            marks.append((net_kwh, world.connectors[0].export_register_kwh, world.battery.soc))
        advance(time)

    world.advance = marking
    return marks
