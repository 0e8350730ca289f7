"""A browser, a walk over every route, and Prometheus's own parser."""

import re
import shutil
from contextlib import asynccontextmanager
from unittest.mock import patch

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from drivers.web.server import WebServer
from tests.support import until

_QUIET = ("--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update")
#: Pages poll three times as often, which also gives an update more chances to disturb the typing.
_HURRY = "{ const real = setTimeout; window.setTimeout = (job, ms) => real(job, ms / 3); }"


@asynccontextmanager
async def browser():
    """Yields a function that opens a page with its own storage. A script or CSP error fails the test."""
    from playwright.async_api import async_playwright, expect

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("there is no chromium on PATH")
    expect.set_options(timeout=30_000)
    problems = []

    def heard(message):
        if message.type == "error" and not re.search("Failed to load resource|no connection", message.text):
            problems.append(message.text)

    async def open_page(url, width=1280, **options):
        page = await running.new_page(viewport={"width": width, "height": 900}, **options)
        page.on("pageerror", lambda error: problems.append(error.stack))
        page.on("console", heard)
        page.on("dialog", lambda dialog: dialog.accept())
        await page.add_init_script(_HURRY)
        await page.goto(url)
        return page

    async with async_playwright() as playwright:
        running = await playwright.chromium.launch(executable_path=chromium, args=_QUIET)
        try:
            yield open_page
        finally:
            await running.close()
    assert not problems


async def fits_its_width(page):
    return await page.evaluate("() => document.documentElement.scrollWidth <= innerWidth")


@asynccontextmanager
async def served_app():
    """Yields an async function that gives the app of the first daemon started inside the block."""
    apps, serve = [], WebServer.serve

    def noting(server, app):
        apps.append(app)
        return serve(server, app)

    with patch.object(WebServer, "serve", noting):
        yield lambda: until(lambda: apps and apps[0])


def routes_of(app):
    """Every method and path, those that the OpenAPI document hides included."""
    from fastapi.routing import iter_route_contexts

    return sorted(
        {(method, one.path_format) for one in iter_route_contexts(app.routes) for method in one.methods}
    )


async def answering(app, token=None):
    """The routes that do not refuse this credential. A new client asks each, so no limit hides one."""
    found = set()
    for number, (method, path) in enumerate(routes_of(app)):
        transport = httpx.ASGITransport(app, client=(f"client-{token}-{number}", 1))
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        async with httpx.AsyncClient(transport=transport, base_url="http://station", headers=headers) as http:
            if (await http.request(method, re.sub(r"\{\w+\}", "1", path))).status_code != 401:
                found.add(f"{method} {path}")
    return found


def samples_of(text):
    """By name and label values, in the order of the labels' names."""
    samples = [one for family in text_string_to_metric_families(text) for one in family.samples]
    found = {(one.name, *(one.labels[key] for key in sorted(one.labels))): one.value for one in samples}
    assert len(found) == len(samples), "a series is repeated"
    return found
