import httpx
import pytest

from drivers import osrm

PLACES = [(52.5, 13.4), (52.6, 13.5)]


async def ask(handler):
    async with httpx.AsyncClient(transport=httpx.MockTransport(handler)) as client:
        return await osrm.table(client, "http://127.0.0.1:5000/", (52.41234, 13.3), PLACES)


async def test_longitude_goes_first_and_a_missing_road_is_none():
    def handler(request):
        assert request.url.path == "/table/v1/driving/13.30000,52.41234;13.40000,52.50000;13.50000,52.60000"
        assert dict(request.url.params) == {"sources": "0", "annotations": "duration,distance"}
        return httpx.Response(
            200, json={"code": "Ok", "durations": [[0, 600.5, None]], "distances": [[0, 8200, None]]}
        )

    assert await ask(handler) == [(600.5, 8.2), None]


@pytest.mark.parametrize(
    "response",
    [
        httpx.Response(400, json={"code": "InvalidQuery"}),
        httpx.Response(200, text="<html>"),
        httpx.Response(200, json={"durations": [[0, 1]], "distances": [[0, 1]]}),
        httpx.Response(200, json={"durations": [[0, -1, 1]], "distances": [[0, 1, 1]]}),
        httpx.Response(200, content=b" " * (osrm.MAX_REPLY_BYTES + 1)),
    ],
)
async def test_a_bad_answer_is_an_error_without_the_position(response):
    with pytest.raises(osrm.OsrmError) as caught:
        await ask(lambda _: response)
    assert "52.4" not in str(caught.value)
