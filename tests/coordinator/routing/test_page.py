import shutil

import pytest
from playwright.async_api import async_playwright, expect

from tests.controller.services.reservations.rig import HandClock
from tests.coordinator.routing.rig import DRIVER, Operator
from tests.support import until

NAME = "<b>north</b>"


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
async def test_a_driver_books_charges_and_stops_on_a_phone(tmp_path):
    ours = Operator(tmp_path, HandClock(), names=(NAME,), currency="EUR")
    async with ours.coordinator(), ours.station(NAME, chargers=1) as north, async_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update"]
        browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page, errors = await browser.new_page(viewport={"width": 390, "height": 800}), []
        page.on("pageerror", lambda error: errors.append(error))

        async def see(text):
            await expect(page.get_by_text(text).first).to_be_visible(timeout=30_000)

        await page.goto(f"{ours.url}/book#token={DRIVER}")
        await page.get_by_label("Setting off from").select_option(NAME)
        await page.get_by_label("Arriving at").fill("2001-01-01T12:00")
        await page.get_by_text("Find a charger").click()
        await see("is in the past")
        await page.get_by_label("Arriving at").fill("")
        await page.get_by_text("Find a charger").click()
        await see("16.50 EUR")
        await page.get_by_text("Book it").click()
        await see("CP1/1")
        await page.reload()
        await page.get_by_text("I am plugged in").click()
        await until(lambda: ("start", "CP1") in north.calls)
        session = north.plug_in("CP1", north.reserved["CP1"][1])
        ours.clock.advance(10)
        north.meter(session, 10)
        await see("10.0 of 33.0 kWh")
        await page.get_by_text("Stop charging").click()
        await until(lambda: ("stop", "CP1") in north.calls)
        await expect(page.locator("p.big")).to_have_text(NAME)
        assert errors == []
        await browser.close()
