"""The real coordinator and the real station links on a study case. Run as a module, it is one station."""

import asyncio
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from controller.services.coordination.link import CoordinationLink
from controller.site.file import Site
from controller.station.core import Station
from drivers.clock import Clock
from drivers.mqtt.bus import Bus
from drivers.mqtt.settings import MqttSettings
from drivers.worker import Worker, WorkerError
from stationd.studies.coordination_case import read_case

MIDNIGHT = 1_780_272_000.0
DEFAULT_KW = 10.0


@dataclass(frozen=True)
class SteppedClock(Clock):
    """It tells the time that it was set to. Waits are real, and a hundred times shorter."""

    start_utc: float = MIDNIGHT
    elapsed_s: list = field(default_factory=lambda: [0.0])

    def set(self, utc):
        self.elapsed_s[0] = utc - self.start_utc

    def mono(self):
        return self.elapsed_s[0]

    def real_s(self, seconds):
        return seconds / 100


class InlineWorker(Worker):
    """Spares a test the start of a process for each station."""

    async def run(self, job, *arguments, deadline_s):
        try:
            return job(*arguments)
        except Exception as error:
            raise WorkerError(repr(error)) from error


class CaseStation(CoordinationLink):
    """A station whose problem is the case's, with its bus."""

    def __init__(self, case, index, mqtt, clock, ledger_path=None):
        entry = case.stations[index]
        self.id, self.problem = entry.id, case.problem(entry)
        site = Site(
            site={"id": entry.id, "import_limit_kw": entry.import_limit_kw},
            mqtt=mqtt,
            coordination={"default_import_kw": DEFAULT_KW},
        )
        self.station, self.bus = Station(site, clock.now(), ledger_path), Bus(mqtt, entry.id)
        super().__init__(self.station, self.bus, InlineWorker(), clock)

    async def _frame(self, edges):
        return self.problem if len(edges) == len(self.problem.hours) + 1 else await super()._frame(edges)

    async def run(self):
        await asyncio.gather(self.bus.run(), super().run())

    def import_cap_kw(self, utc):
        return min(cap.import_kw for cap in self.station.caps["feeder"] if cap.start <= utc < cap.end)


def feeder_keys(case, directory, **runs):
    (directory / "network.json").write_text(
        case.feeder.model_dump_json(by_alias=True, exclude={"load_shape"}, exclude_none=True)
    )
    return {
        "feeder": {
            "network": directory / "network.json",
            "load_scale": case.feeder.load_shape,
            "data_dir": directory,
        },
        "http": {"listen": "127.0.0.1:0"},
        "prices": {
            "price_per_kwh": case.buy_price,
            "export_price_per_kwh": case.sell_price,
            "loss_price_per_kwh": case.loss_price,
        },
        "runs": {"slot_minutes": 60, "band_minutes": 1440, "day_ahead_at": "23:59", "reply_timeout_s": 4}
        | runs,
        "stations": [
            one.model_dump(include={"id", "bus", "import_limit_kw", "export_limit_kw"})
            | {"default_import_kw": DEFAULT_KW, "default_export_kw": DEFAULT_KW}
            for one in case.stations
        ],
    }


def coordinator_of(case, directory, mqtt, clock, **runs):
    from coordinator.daemon import Coordinator  # which a station's process can do without
    from coordinator.settings.file import FeederFile

    keys = feeder_keys(case, directory, **runs)
    coordinator = Coordinator(FeederFile(**keys, mqtt=mqtt), clock)
    coordinator._worker.run = InlineWorker().run
    return coordinator


def excess_pu(case, caps_kw):
    """How far the feeder is outside its limits when each station imports its row of `caps_kw`."""
    return float(case.market().flow(np.array(caps_kw)).excess_pu.max())


def caps_kw(case, stations):
    """What each station's guard would allow in each slot; the default for one that is not there."""
    starts = MIDNIGHT + 3600 * np.arange(len(case.buy_price))
    running = {station.id: station for station in stations}
    return [
        [running[one.id].import_cap_kw(start) if one.id in running else DEFAULT_KW for start in starts]
        for one in case.stations
    ]


async def serve(path, index, broker):
    """Ends by itself, should the test that started it die."""
    station = CaseStation(read_case(Path(path)), int(index), MqttSettings(broker=broker), SteppedClock())
    await asyncio.wait([asyncio.create_task(station.run())], timeout=200)


if __name__ == "__main__":
    asyncio.run(serve(*sys.argv[1:]))
