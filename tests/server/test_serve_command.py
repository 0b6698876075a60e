import signal
import socket

import httpx
import psycopg
import pytest

from citydb.server import site as site_module
from citydb.server.app import create_app
from citydb.server.site import Site
from tests.server.serving import PATIENCE_S, TOKEN, Served, detail_of, gable, survey


def test_a_generated_token_is_in_the_link_only_and_ctrl_c_ends_open_streams(database):
    with Served(database.url, CITYDB_TOKEN="") as served:
        assert served.url.startswith("http://127.0.0.1:")
        token = served.link.partition("#token=")[2]
        assert len(token) >= 32
        headers = {"Authorization": f"Bearer {token}"}
        assert served.client.post("measurements", content=survey("a", gable()), headers=headers).status_code == 200
        with served.events() as changes:
            served.process.send_signal(signal.SIGINT)
            list(changes)  # A stream that was cut, and not ended, would raise.
        assert served.process.wait(PATIENCE_S) == 0
        for word in (token, "Traceback", "ERROR"):
            assert word not in served.messages()


def test_a_given_token_is_not_printed(site):
    assert TOKEN not in site.link + site.messages()


def test_a_port_in_use_is_a_clear_error(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} is in use" in cli("serve", "--port", port, status=1).stderr


def test_a_database_without_a_project_is_refused_at_once(cli, new_database):
    assert "citydb init" in cli("serve", "--port", 0, db=new_database(None), status=1).stderr


def test_two_processes_share_a_database(site):
    with Served(site.database_url) as other:
        before = other.get("tiles/tileset.json")
        assert before.headers["etag"] == site.get("tiles/tileset.json").headers["etag"]
        with other.events() as changes:
            site.add(survey("shared", gable(), 0, 400))
            after = other.get("tiles/tileset.json", headers={"If-None-Match": before.headers["etag"]})
            assert next(changes)["ids"] == ["shared"]
        assert (after.status_code, after.content) == (200, site.get("tiles/tileset.json").content)


def test_the_server_and_its_streams_outlive_a_database_restart(tmp_path, cli):
    folder = tmp_path / "db"
    cli("init", "--crs", "EPSG:7415", db=folder)
    try:
        # By its URL, as the server would itself start a private cluster that it knew the folder of.
        with Served(cli("db", "url", db=folder).stdout.strip()) as served, served.events() as changes:
            assert served.json("health")["status"] == "ok"
            cli("db", "stop", db=folder)
            for path in ("health", "tiles/tileset.json", "collections/buildings/items"):
                response = served.get(path)
                assert "host" not in detail_of(response, 503) and response.headers["retry-after"]
            assert served.get("").status_code == 200
            cli("db", "url", db=folder)
            assert served.add(survey("after", gable()))["complete"]
            assert next(changes)["ids"] == ["after"]
            assert "Traceback" not in served.messages()
    finally:
        cli("db", "stop", db=folder)


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.mark.anyio
async def test_a_query_is_cancelled_at_the_time_limit(database, monkeypatch):
    monkeypatch.setattr(site_module, "QUERY_TIMEOUT_S", 0.2)
    transport = httpx.ASGITransport(create_app(Site(database, TOKEN, 0)))
    async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
        with psycopg.connect(database.url) as blocker:
            blocker.execute("lock table v3d.unit, v3d.entity, v3d.surface")
            blocker.execute("set idle_in_transaction_session_timeout = '60s'")  # so that a wait ends in a failure
            for path in (
                "collections/units/items",
                "buildings/a.city.json",
                "buildings/a.glb",
                "review",
                "units/a",
                "surfaces",
            ):
                assert "time limit" in detail_of(await client.get(path), 504), path
        assert (await client.get("/collections/units/items")).status_code == 200
