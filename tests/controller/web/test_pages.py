"""The operator's and the driver's main paths, in Chromium."""

import re

from playwright.async_api import expect

from drivers.charger import NeedsReported
from tests.controller.web.rig import EVENING, TARIFF, TOKEN, odd_charger, station
from tests.drivers.web.support import browser, fits_its_width
from tests.support import until

MARKUP = "<img src=x id=own>#"


async def next_update(page):
    for _ in range(2):
        await page.wait_for_event("response", lambda response: re.search("/(status|session)$", response.url))


async def test_the_operator_works_by_keyboard_while_the_page_updates(tmp_path):
    sections = {"tariff": TARIFF, "meter": {"worst_case_load_kw": 10}, "safety": {"meter_stale_s": 2.5}}
    async with station(tmp_path, **sections) as rig, browser() as open_page:
        page = await open_page(rig.url, timezone_id="Asia/Tokyo")
        for token, result in (("wrong", "That token is not valid."), (TOKEN, "Simulated")):
            await expect(page.get_by_label("Token")).to_be_focused()
            await page.keyboard.type(token + "\n")
            await expect(page.get_by_text(result, exact=True)).to_be_visible()

        await page.get_by_role("button", name="Plug in a car").press("Enter")
        session = await until(lambda: rig.daemon.station.connectors["A", 1].session)
        card, more = page.get_by_role("article", name="A"), page.get_by_label("More about A")
        await expect(card).to_contain_text("Charge now")
        await more.press("Enter")
        energy = page.get_by_label("Energy (kWh)")
        await page.get_by_label("Leaving at").fill("2026-06-11T06:00")
        await energy.press_sequentially("1")
        await next_update(page)
        await page.keyboard.type("2\n")
        await until(lambda: (session.stated_kwh, session.departure) == (12, EVENING + 13 * 3600))
        await page.keyboard.press("Escape")
        await expect(more).to_be_focused()
        await expect(card).to_contain_text(re.compile("Cheaper later.*starts at about 20:00"))

        hurry = card.get_by_role("button", name="Charge now")
        await hurry.press("Space")
        await page.get_by_role("button", name="Kill the meter").dispatch_event("click")
        await expect(hurry).to_have_attribute("aria-pressed", "true")
        await expect(card).to_contain_text("Charging")
        await expect(hurry).to_be_focused()
        await expect(page.get_by_text("worst-case load")).to_be_visible()

        await page.get_by_role("slider").press("End")
        await until(lambda: rig.hardware.controls()["extra_load_kw"] == 43)

        await more.click()
        await page.get_by_role("button", name="Stop").click()
        await until(lambda: session.ended)
        await page.keyboard.press("Escape")
        await page.get_by_role("link", name="Sessions").press("Enter")
        await expect(page.get_by_role("row").nth(1)).to_contain_text("2026-06-10 17:0")
        async with page.expect_download() as download:
            await page.get_by_role("button", name="Export CSV").click()
        assert str(session.id) in (await (await download.value).path()).read_text()


async def test_outside_text_stays_text_on_every_tab(tmp_path):
    async with (
        station(tmp_path, simulate=False, site={"id": MARKUP}, chargers=[{"id": MARKUP}]) as rig,
        odd_charger(rig, MARKUP, MARKUP, MARKUP),
        browser() as open_page,
    ):
        page = await open_page(f"{rig.url}#token={TOKEN}", width=360)
        await expect(page.get_by_role("heading", level=1)).to_have_text(MARKUP)
        assert TOKEN not in page.url
        await page.get_by_role("button", name="Pause").click()
        await expect(page.get_by_role("button", name="Resume")).to_be_visible()
        await expect(page.get_by_role("button", name="Plug in a car")).to_have_count(0)
        for tab in ("Overview", "Sessions", "Devices", "Tags", "QR codes"):
            await page.get_by_role("link", name=tab, exact=True).click()
            if tab == "Tags":
                await page.get_by_role("textbox", name="Tag").fill(MARKUP)
                await page.get_by_role("button", name="Add tag").click()
            await expect(page.locator("main").get_by_text(MARKUP).filter(visible=True).first).to_be_visible()
            assert await fits_its_width(page), tab
        assert await page.locator("#own").count() == 0


async def test_a_driver_says_how_much_and_when_and_lends_the_battery(tmp_path):
    async with station(tmp_path, tariff=TARIFF, simulation={"version": "2.1"}) as rig, browser() as open_page:
        url, session = f"{rig.url}driver#{await rig.code()}", await rig.plug_in()
        rig.daemon.notify(NeedsReported(session.outlet, soc=0.7, capacity_kwh=60, discharge_kw=11))
        phone = await open_page(url, width=360, timezone_id="America/Denver")
        await phone.get_by_role("button", name="Yes, set up my charge").click()
        await phone.get_by_role("button", name="10 kWh").click()
        await phone.get_by_role("button", name="in 8 h").click()
        await phone.get_by_label("Let the site use my battery").check()
        await phone.get_by_role("slider").press("ArrowRight")
        await next_update(phone)
        await phone.get_by_role("button", name="Plan my charge").click()
        await expect(phone.get_by_text(re.compile(r"10\.0\skWh by"))).to_be_visible()
        await expect(phone.get_by_text(re.compile(r"\d\.\d\d\sEUR"))).to_be_visible()
        assert (session.stated_kwh, session.discharge_floor) == (10, 0.55)
        assert abs(session.departure - rig.daemon.clock.utc() - 8 * 3600) < 300
        assert await fits_its_width(phone)

        other = await open_page(url, width=360)
        await expect(other.get_by_text("This charge cannot be claimed")).to_be_visible()
        assert "kWh" not in await other.inner_text("body")

        await phone.reload()
        await expect(phone.get_by_text("What to expect")).to_be_visible()
        await rig.http.delete("api/simulator/cars/A/1")
        await expect(phone.get_by_text("Your charge has ended")).to_be_visible()


async def test_a_large_site_is_searched_and_a_lost_daemon_is_noticed(tmp_path):
    async with browser() as open_page:
        async with station(tmp_path, simulate=False, chargers=[{"id": f"P{n}"} for n in range(200)]) as rig:
            page = await open_page(f"{rig.url}#token={TOKEN}")
            await expect(page.get_by_role("button", name=re.compile(r"^P\d+ Offline"))).to_have_count(200)
            await page.get_by_label("Find a charger").fill("p19")
            await expect(page.get_by_role("article")).to_have_count(11)
        await expect(page.get_by_text("Not live")).to_be_visible()
