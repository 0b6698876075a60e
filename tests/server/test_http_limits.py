"""The limits of docs/limits.md on requests. Those on time are lowered here, and waited out in benchmarks/limits.py."""

import http.client
import time
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import anyio
import httpx
import pytest

from citydb.server import writing
from citydb.server.app import create_app
from citydb.server.site import Site
from tests.exchange.documents import Model
from tests.server.serving import AUTHORISED, PATIENCE_S, TOKEN, detail_of


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
async def client(database):
    transport = httpx.ASGITransport(create_app(Site(database, TOKEN, 0)))
    async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
        yield client


def test_an_address_and_its_parameters(town):
    items = "collections/buildings/items"
    assert town.get(f"{items}?use=".ljust(8192, "x")).status_code == 200
    assert "8,192" in detail_of(town.get(f"{items}?use=".ljust(8193, "x")), 414)
    assert "at most 40" in detail_of(town.get(items, params=dict.fromkeys(map(str, range(41)), "")), 400)


def test_a_json_body(site):
    def post(size):
        return site.client.post("units/absent/edit", content=b'{"accept": true}'.ljust(size), headers=AUTHORISED)

    assert [post(size).status_code for size in (1 << 20, (1 << 20) + 1)] == [404, 413]


def test_a_file_past_a_limit_is_too_large(site):
    response = site.client.post("measurements", content="x,y,z\n" + "1," * 1025, headers=AUTHORISED)
    assert "1,024 columns" in detail_of(response, 413)


def test_event_streams_have_a_limit_and_give_their_places_back(town):
    def open_stream(stack):
        connection = stack.enter_context(closing(http.client.HTTPConnection(urlsplit(town.url).netloc, timeout=60)))
        connection.request("GET", "/events")
        response = stack.enter_context(connection.getresponse())
        return response.status

    def admitted(stack):
        """A stream that has just been closed may hold its place for a moment."""
        deadline = time.monotonic() + PATIENCE_S
        while open_stream(stack) != 200:
            assert time.monotonic() < deadline
            time.sleep(0.5)

    with ExitStack() as stack:
        for _ in range(500):
            admitted(stack)
        assert open_stream(stack) == 429
        assert town.get("health").status_code == 200
    with ExitStack() as stack:
        admitted(stack)


@pytest.mark.anyio
async def test_a_body_that_pauses(client, monkeypatch):
    async def body():
        yield b"x,y,z\n"
        await anyio.sleep(PATIENCE_S)

    monkeypatch.setattr(writing, "LONGEST_PAUSE_S", 0.05)
    assert "nothing of the body" in detail_of(
        await client.post("measurements", content=body(), headers=AUTHORISED), 408
    )


@pytest.mark.anyio
async def test_a_larger_page_is_the_largest(client, cli, tmp_path):
    model = Model()
    triangles = {
        "type": "MultiSurface",
        "lod": "2",
        "boundaries": [[model.vertices((0, 0, 0), (1, 0, 0), (0, 1, 0))]] * 10,
    }
    for number in range(1001):
        model.add(str(number), "Building", triangles)
    cli("import", model.save(tmp_path / "in.json"))
    page = (await client.get("collections/faces/items?limit=10001")).json()
    assert (page["numberReturned"], page["numberMatched"]) == (10_000, 10_010)
    assert len((await client.get("collections/buildings/items?f=cityjson&limit=1001")).json()["CityObjects"]) == 1000
