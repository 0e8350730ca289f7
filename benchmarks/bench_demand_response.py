"""Over real sockets: how soon a cap reaches the chargers, and how well an OpenADR set-point is held."""

import asyncio
import statistics
import tempfile
import time
from pathlib import Path

import httpx

from benchmarks.harness import Result
from drivers.clock import Clock, iso
from drivers.mqtt import topics
from drivers.mqtt.tasks import TOPIC, Order
from stationd.station.run import open_station
from tests.controller.services.demand_response.live import SETPOINT_KW, hold_a_setpoint
from tests.controller.web.rig import TOKEN, bearer, site_file
from tests.drivers.mqtt.support import broker, client
from tests.support import until

CHARGERS, CAPS, SPEED, MINUTES = 30, 10, 10, 10


async def cap_delays_s(folder):
    """In real time, from sending a cap until the limits that the chargers hold add up to no more."""
    clock, delays_s = Clock(), {"REST": [], "MQTT": []}
    versions = ("1.6", "2.0.1", "2.1")
    chargers = [{"id": f"CP{number}", "version": versions[number % 3]} for number in range(CHARGERS)]
    async with broker() as mqtt, client(mqtt, "operator") as bus:
        site = site_file(folder, site={"max_current_a": 1000}, chargers=chargers, mqtt=mqtt)
        async with (
            open_station(site, clock, simulate=True) as running,
            httpx.AsyncClient(
                base_url=running.url, headers=bearer(TOKEN), trust_env=False, timeout=60
            ) as http,
        ):
            station, live = running.daemon.station, running.hardware.live

            def offered_kw():
                return sum(one.offered.current_a * 3 * 0.23 for one in live.look().connectors)

            await until(lambda: all(one.online for one in station.fleet.chargers.values()))
            for connector in live.touch().connectors:
                car = live.world.arrivals.car(connector, energy_kwh=50, stay_h=2)
                car.phases, car.max_kw = 3, 22.08
                connector.plug(car)
            await until(lambda: offered_kw() > 21 * CHARGERS, 60)
            for number in range(CAPS):
                limit_kw, way = CHARGERS * (20 - 1.5 * number), list(delays_s)[number % 2]
                order = Order(
                    id=f"cap{number}", kind="cap", end=iso(clock.utc() + 600), import_limit_kw=limit_kw
                )
                began, answer = time.perf_counter(), asyncio.sleep(0)
                if way == "REST":
                    answer.close()
                    answer = asyncio.create_task(http.post("api/tasks", json=order.model_dump(mode="json")))
                else:
                    bus.publish(topics.down("yard", TOPIC), order)
                await until(lambda limit_kw=limit_kw: offered_kw() <= limit_kw + 0.01)
                delays_s[way].append(time.perf_counter() - began)
                await answer
                await asyncio.sleep(1.3)
    return delays_s


def run():
    with tempfile.TemporaryDirectory() as folder:
        delays_s = asyncio.run(cap_delays_s(Path(folder, "caps")))
        held = asyncio.run(hold_a_setpoint(Path(folder, "setpoint"), SPEED, MINUTES))
    for way, found in delays_s.items():
        measured = f"median {statistics.median(found):.2f} s, worst {max(found):.2f} s"
        yield Result(f"A cap by {way} reaches {CHARGERS} chargers", measured, "2 s", max(found) <= 2)
    goal_kw, outcome = held.task["goal_kw"], held.task["settlement"]
    errors = [abs(power_kw - SETPOINT_KW) / goal_kw for power_kw in held.minutes_kw]
    mean_error = abs(statistics.fmean(held.minutes_kw) - SETPOINT_KW) / goal_kw
    measured = (
        f"mean off by {mean_error:.1%}, worst minute {max(errors):.1%}; "
        f"the car gave {held.car_kwh:.1f} kWh, the battery {held.battery_kwh:.1f}"
    )
    yield Result(
        f"An OpenADR goal of {goal_kw:.0f} kW, at {SPEED} times real time",
        measured,
        "3%",
        max(errors) <= 0.03,
    )
    gap = abs(outcome["import_kwh"] - held.import_kwh) / outcome["goal_kwh"]
    yield Result("Its settlement against the simulator's meter", f"{gap:.2%} of the goal", "1%", gap <= 0.01)
