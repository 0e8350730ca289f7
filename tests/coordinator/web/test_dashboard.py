"""A coordinator and one real station, as the demo has them."""

from contextlib import asynccontextmanager

import httpx
import pytest
from playwright.async_api import expect

from coordinator.daemon import Coordinator
from coordinator.settings.file import FeederFile
from coordinator.web.server import HttpServer
from drivers.clock import Clock
from drivers.errors import InputError
from drivers.process import running
from drivers.settings import HostPort
from drivers.web.server import WebServer
from tests.controller.web.rig import EVENING, TOKEN, bearer, station
from tests.drivers.web.support import answering, browser, fits_its_width, samples_of, served_app
from tests.support import free_port, until

PUBLIC = {"GET /", "GET /book", "GET /book.js", "GET /static/{name}", "GET /healthz"}
SILENT = "<i id=own>#"


def feeder_file(folder, url="http://127.0.0.1/", **sections):
    usual = {
        "feeder": {"network": "ieee33", "load_scale": 0.5, "data_dir": folder},
        "runs": {"slot_minutes": 60, "band_minutes": 120, "horizon_hours": 4, "day_ahead_at": "23:59"},
        "broker": {"listen": "127.0.0.1:0"},
        "http": {"listen": "127.0.0.1:0", "token": "feeder-token"},
        "stations": [
            {"id": "yard", "bus": 18, "import_limit_kw": 43, "url": url},
            {"id": SILENT, "bus": 33, "import_limit_kw": 20},
        ],
    }
    return FeederFile(**usual | sections)


@asynccontextmanager
async def coordinating(settings):
    coordinator = Coordinator(settings, Clock.accelerated(1, EVENING))
    web = HttpServer(coordinator)
    async with running(coordinator.run(web), coordinator.listening):
        yield coordinator, web.url


async def test_no_route_but_the_pages_answers_without_a_credential(tmp_path):
    async with served_app() as served, coordinating(feeder_file(tmp_path, routing={"price_per_kwh": 0.5})):
        for token in (None, "wrong"):
            assert await answering(await served(), token) == PUBLIC


async def test_a_taken_port_is_an_error_if_the_file_names_it(tmp_path):
    taken = WebServer(HostPort("127.0.0.1", 0))
    with pytest.raises(InputError, match=r"http\.listen"):
        async with coordinating(feeder_file(tmp_path, http={"listen": str(taken.address)})):
            pass
    taken.close()


def test_a_stations_link_cannot_be_a_script(tmp_path):
    with pytest.raises(ValueError, match="url"):
        feeder_file(tmp_path, url="javascript:alert(1)")


async def test_one_url_leads_to_the_feeder_and_on_to_a_station(tmp_path):
    listen = f"127.0.0.1:{free_port()}"
    async with (
        coordinating(feeder_file(tmp_path / "feeder", f"http://{listen}/#token={TOKEN}")) as (
            coordinator,
            url,
        ),
        station(
            tmp_path,
            http={"listen": listen},
            mqtt=coordinator.bus.settings,
            coordination={"default_import_kw": 10},
        ),
        httpx.AsyncClient(base_url=url, headers=bearer("feeder-token"), timeout=30, trust_env=False) as http,
        browser() as open_page,
    ):
        page = await open_page(f"{url}#token=feeder-token", width=360)
        await until(lambda: coordinator.outcome, 100)
        lowest_pu = coordinator.outcome.flow.voltage_pu[:, 0].min()
        await expect(page.get_by_role("region", name="The feeder")).to_contain_text(f"{lowest_pu:.3f}")
        await expect(page.get_by_role("article").filter(has_text=SILENT)).to_contain_text("Silent")
        await expect(page.get_by_text("Largest gap in power")).to_be_visible()
        assert await page.locator("#own").count() == 0
        assert await fits_its_width(page)

        found = samples_of((await http.get("metrics")).text)
        assert [found["stationd_feeder_station_present", name] for name in ("yard", SILENT)] == [1, 0]
        assert found["stationd_feeder_bus_voltage_pu", "18"] == pytest.approx(lowest_pu, abs=1e-3)

        runs = coordinator.runs
        await page.get_by_role("button", name="Run now").click()
        await until(lambda: coordinator.runs > runs, 100)
        await page.get_by_role("link", name="Open yard").click()
        await expect(page.get_by_role("button", name="Plug in a car")).to_be_visible()


async def test_the_dashboard_leads_to_the_booking_page_until_the_operator_signs_out(tmp_path):
    async with (
        coordinating(feeder_file(tmp_path, routing={"price_per_kwh": 0.5})) as (_, url),
        browser() as open_page,
    ):
        page = await open_page(f"{url}#token=feeder-token", width=360)
        await page.get_by_role("link", name="Bookings").click()
        await expect(page.get_by_text("No booked charge has ended yet.")).to_be_visible()
        assert "feeder-token" not in await page.content()
        await page.get_by_role("link", name="Book a charge").click()
        await expect(page.get_by_role("button", name="Find a charger")).to_be_visible()

        await page.go_back()
        await page.get_by_role("button", name="Sign out").click()
        await expect(page.get_by_role("button", name="Sign in")).to_be_visible()
        await page.goto(f"{url}book")
        await expect(page.get_by_label("Access code")).to_be_visible()
