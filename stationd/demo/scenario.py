"""The demo's feeder and sites, as their files would give them."""

from datetime import datetime, time
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo

from coordinator.settings.file import FeederFile
from drivers.settings import HostPort
from stationd.station.sitefile import SiteFile

ZONE = ZoneInfo("Europe/Berlin")
#: The car parks are full and power is cheapest, so cars and batteries all want it at once.
BUSY_HOUR = time(12, 35)
CENTRE = (52.52, 13.40)
_PRICES = (9, 8, 10, 26, 30, 12, 6, 11, 24, 34, 19, 11)  # ct, for two hours each
_LOAD_SCALES = (0.34, 0.36, 0.56, 0.58, 0.48, 0.52, 0.62, 0.46)


class Place(NamedTuple):
    id: str
    bus: int
    pattern: str
    version: str
    chargers: int
    fuse_a: float
    building_kw: float
    pv_kw: float
    battery_kwh: float
    dc_kw: float | None = None

    @property
    def limit_kw(self) -> float:
        return round(self.fuse_a * 0.69, 1)

    @property
    def default_kw(self) -> float:
        return round(self.limit_kw * 0.6, 1)


PLACES = (
    Place("office", 18, "workplace", "1.6", 8, 160, 30, 50, 100),
    Place("campus", 22, "workplace", "2.0.1", 8, 160, 25, 80, 150),
    Place("mall", 25, "public", "2.1", 6, 160, 45, 60, 200),
    Place("hub", 33, "public", "2.0.1", 3, 250, 15, 40, 200, dc_kw=50),
)


def start_utc() -> float:
    return datetime.combine(datetime.now(ZONE).date(), BUSY_HOUR, ZONE).timestamp()


def feeder_file(folder: Path, token: str, http_ports: dict[str, int]) -> FeederFile:
    data = {
        "feeder": {"id": "ieee33", "network": "ieee33", "timezone": ZONE.key, "load_scale": _LOAD_SCALES},
        "prices": {"price_per_kwh": [cents / 100 for cents in _PRICES], "export_price_per_kwh": 0.04},
        "broker": {"listen": "127.0.0.1:0"},
        "http": {"listen": "127.0.0.1:0", "token": token},
        "routing": {"price_per_kwh": 0.49, "surcharge_per_kwh": 0.15, "currency": "EUR"},
        "stations": [
            {
                "id": one.id,
                "bus": one.bus,
                "import_limit_kw": one.limit_kw,
                "default_import_kw": one.default_kw,
                "url": f"http://127.0.0.1:{http_ports[one.id]}/#token={token}",
            }
            for one in PLACES
        ],
    }
    return FeederFile.model_validate(data, context={"directory": folder / "feeder"})


def site_file(
    place: Place, folder: Path, token: str, broker: HostPort, ocpp_port: int, http_port: int, speed: float
) -> SiteFile:
    rating = {"kind": "dc", "max_power_kw": place.dc_kw} if place.dc_kw else {"max_current_a": 16}
    periods = [
        {"from": f"{hour}:00", "to": f"{hour + 2}:00", "price_per_kwh": cents / 100}
        for hour, cents in zip(range(0, 24, 2), _PRICES, strict=True)
    ]
    data = {
        "site": {"id": place.id, "timezone": ZONE.key, "max_current_a": place.fuse_a},
        # The sockets run in real time, so whatever waits for them is stretched with the clock.
        "safety": {"meter_stale_s": max(4.0, 2 * speed), "margin_a": 8},
        "ocpp": {"listen": f"127.0.0.1:{ocpp_port}", "free_vend": True, "meter_interval_s": max(5, speed)},
        "http": {"listen": f"127.0.0.1:{http_port}", "token": token},
        "mqtt": {"broker": str(broker)},
        "coordination": {"default_import_kw": place.default_kw},
        "reservations": {
            "publish": place.pattern == "public",
            "latitude": CENTRE[0] + (place.bus - 30) / 1000,
            "longitude": CENTRE[1],
        },
        "tariff": {"currency": "EUR", "export_price_per_kwh": 0.04, "periods": periods},
        "meter": {"worst_case_load_kw": place.building_kw},
        "pv": {"rated_kw": place.pv_kw},
        "battery": {"capacity_kwh": place.battery_kwh, "power_kw": place.battery_kwh * 0.3},
        "charger_defaults": rating,
        "chargers": [{"id": f"{place.id[0].upper()}{number + 1}"} for number in range(place.chargers)],
        "simulation": {"seed": place.bus, "pattern": place.pattern, "version": place.version},
    }
    return SiteFile.model_validate(data, context={"directory": folder / place.id})
