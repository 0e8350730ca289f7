"""Made-up drivers who book through the coordinator's REST API. Simulated chargers bring their cars."""

import random
from contextlib import suppress
from typing import Any

import httpx

from drivers.clock import Clock
from stationd.demo.scenario import CENTRE

_ASK_EVERY_S, _LOOK_EVERY_S = 600.0, 20.0


class Drivers:
    """Each wants a short top-up, and stops on reaching it."""

    def __init__(self, url: str, token: str, clock: Clock) -> None:
        self._url, self._token, self._clock = url, token, clock
        self._draw = random.Random(1)
        #: The last status of each accepted offer.
        self._booked: dict[str, dict[str, Any]] = {}

    def summary(self) -> str:
        charged = sum(one["state"] == "done" for one in self._booked.values())
        return f"{len(self._booked)} made, {charged} charged"

    async def run(self) -> None:
        headers, ask_at = {"Authorization": f"Bearer {self._token}"}, 0.0
        base_url = f"{self._url}api/routing"
        async with httpx.AsyncClient(base_url=base_url, headers=headers, timeout=30, trust_env=False) as api:
            while True:
                with suppress(httpx.HTTPError):
                    await self._follow(api)
                    if self._clock.mono() >= ask_at and await self._book(api):
                        ask_at = self._clock.mono() + _ASK_EVERY_S
                await self._clock.sleep(max(_LOOK_EVERY_S, 1.5 * self._clock.speed))

    async def _book(self, api: httpx.AsyncClient) -> bool:
        draw = self._draw
        ask = {
            "latitude": CENTRE[0] + draw.uniform(-0.005, 0.005),
            "longitude": CENTRE[1] + draw.uniform(-0.005, 0.005),
            "capacity_kwh": 60,
            "soc": 0.3,
            "target_soc": draw.uniform(0.32, 0.34 if not self._booked else 0.5),
            "max_ac_kw": 11,
        }
        offer = await api.post("/offers", json=ask)
        if offer.is_success:
            accepted = await api.post(f"/reservations/{offer.json()['id']}/accept")
            self._booked[offer.json()["id"]] = accepted.raise_for_status().json()
        return offer.is_success

    async def _follow(self, api: httpx.AsyncClient) -> None:
        for name, last in self._booked.items():
            if last["state"] in ("held", "reserved", "charging"):
                status = self._booked[name] = (
                    (await api.get(f"/reservations/{name}")).raise_for_status().json()
                )
                if status["state"] == "charging" and status["delivered_kwh"] >= status["energy_kwh"]:
                    await api.delete(f"/reservations/{name}")
