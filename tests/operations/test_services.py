"""Real processes: the container's entry points, a server on a streaming replica, kills, and a fuzzer."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import httpx
import psycopg
import pytest
import yaml
from psycopg.conninfo import conninfo_to_dict

from benchmarks.api_fuzz import fuzz
from citydb.store.cluster import Cluster
from citydb.store.installation import find_installation
from tests.houses import gable, write
from tests.operations.projects import until
from tests.server import serving
from tests.tiles.tile_reading import Glb

ROOT = Path(__file__).parents[2]
DOCKER = ROOT / "docker"
COMPOSE = yaml.safe_load((DOCKER / "compose.yaml").read_text())


def test_nothing_is_lost_when_processes_are_killed():
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.faults", "--rounds", "2"], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    *_, clients, workers, _, servers, databases, breaches = map(int, done.stdout.splitlines()[-1].strip("|").split("|"))
    assert min(clients, workers, servers, databases) > 0 == breaches


def test_the_image_copies_what_exists_is_not_root_and_has_no_secret():
    text = (DOCKER / "Dockerfile").read_text().replace("\\\n", "")
    steps = [shlex.split(line) for line in text.splitlines() if line and not line.startswith("#")]
    let_in = {line[1:] for line in (DOCKER / "Dockerfile.dockerignore").read_text().split() if line.startswith("!")}
    own = [step for step in steps if step[0] == "COPY" and not step[1].startswith("--from")]
    copied = {word for step in own for word in step[1:-1] if not word.startswith("--")}
    assert copied == let_in and all((ROOT / source).exists() for source in copied)
    assert [step[1] for step in steps if step[0] == "USER"] == ["10001"]
    assert any(step[0] == "HEALTHCHECK" for step in steps) and not re.search("PASSWORD|TOKEN", text)
    for service in COMPOSE["services"].values():
        secret = {name: value for name, value in service["environment"].items() if re.search("PASSWORD|TOKEN", name)}
        assert all(name.endswith("_FILE") for name in secret)
        assert {Path(value).name for value in secret.values()} == set(service["secrets"]) <= set(COMPOSE["secrets"])


def test_the_services_of_the_compose_file_run(postgres, tmp_path, tmp_path_factory):
    server = conninfo_to_dict(postgres.url)
    secrets = {"database_password": "it's a pa$$word; \\x", "token": "a-token", "superuser_password": "unused"}
    for name, secret in secrets.items():
        (tmp_path / name).write_text(secret + "\n")
    (tmp_path / "citydb").write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m citydb "$@"\n')
    (tmp_path / "citydb").chmod(0o755)

    def environment(service, **more):
        own = {name: str(value or "") for name, value in COMPOSE["services"][service]["environment"].items()}
        own = {name: value.replace("/run/secrets", str(tmp_path)) for name, value in own.items()}
        path = os.pathsep.join([str(tmp_path), str(find_installation().programs), os.environ["PATH"]])
        here = {
            "PATH": path,
            "PGHOST": server["host"],
            "CITYDB_DB": "postgresql://city@/city",
            "CITYDB_CRS": "EPSG:7415",
        }
        return os.environ | own | here | more

    def start(service, *more, **changes):
        command = [DOCKER / "entrypoint", *COMPOSE["services"][service]["command"], *more]
        return subprocess.Popen(
            command, env=environment(service, **changes), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )

    def is_healthy(service, argument):
        command = [sys.executable, DOCKER / "healthcheck", argument]
        return subprocess.run(command, env=environment(service), capture_output=True).returncode == 0

    subprocess.run([DOCKER / "create-database.sh"], env=environment("database", POSTGRES_USER="citydb"), check=True)
    with psycopg.connect(postgres.url) as connection:
        rules = next(tmp_path_factory.getbasetemp().glob("cluster*/db/cluster/pg_hba.conf"))
        rules.write_text("local city city scram-sha-256\n" + rules.read_text())
        connection.execute("select pg_reload_conf()")
    prepare = start("prepare")
    assert "up to date" in prepare.communicate()[1] and prepare.returncode == 0
    loopback = ("--host", "127.0.0.1", "--port", "0")
    assert "CITYDB_TOKEN" in start("server", *loopback, CITYDB_TOKEN_FILE="").communicate()[1]
    assert not is_healthy("worker", "worker")
    web, worker = start("server", *loopback), start("worker")
    try:
        with httpx.Client(
            base_url=web.stdout.readline().strip(), trust_env=False, timeout=serving.PATIENCE_S
        ) as client:
            body, token = serving.survey("a", serving.gable()), {"Authorization": "Bearer a-token"}
            posted = client.post("measurements?queue=true", content=body, headers=token)
            assert (posted.status_code, posted.json()["counts"]) == (202, {"queued": 1})
            until(lambda: client.get(posted.headers["location"]).json()["counts"] == {"ok": 1})
            assert client.get("buildings/a.glb").status_code == 200
            assert is_healthy("server", str(client.base_url.port)) and is_healthy("worker", "worker")
    finally:
        web.terminate(), worker.terminate()
        said = "".join([*web.communicate(), *worker.communicate()])
    assert worker.returncode == 0 and not any(secret in said for secret in secrets.values())


def test_a_server_on_a_streaming_replica_follows_the_primary(cli, sql, database, postgres, tmp_path):
    cli("add", write(tmp_path / "a.csv", gable("a")))
    replica = Cluster(tmp_path / "replica")
    copy = [find_installation().programs / "pg_basebackup", "--dbname", postgres.url, "--pgdata", replica.data]
    subprocess.run([*copy, "--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest"], check=True)
    try:
        url = replica.start().replace("/citydb?", f"/{conninfo_to_dict(database.url)['dbname']}?")
        with serving.Served(url) as site:

            def tile():
                return site.get("tiles/" + site.json("tiles/tileset.json")["root"]["content"]["uri"])

            before = tile()
            assert Glb(before.content).rows["a"]["height"] == pytest.approx(8)
            with site.events() as changes:
                cli("add", write(tmp_path / "a.csv", gable("a", ridge=9.0)))
                assert next(changes)["ids"] == ["a"]
            assert Glb(tile().content).rows["a"]["height"] == pytest.approx(9)
            assert site.get(before.url, headers={"If-None-Match": before.headers["etag"]}).status_code != 304
            refused = site.client.post(
                "measurements", content=serving.survey("b", serving.gable()), headers=serving.AUTHORISED
            )
            assert "replica" in serving.detail_of(refused, 403)
            assert sql("select count(*) from v3d.tile_cache") == [(0,)]
        cli("check", "--quick", db=url)
        assert "--quick" in cli("check", db=url, status=1).stderr
        assert "read-only" in cli("worker", "--drain", db=url, status=1).stderr
        cli("db", "backup", tmp_path / "backup", db=url)
    finally:
        replica.stop()


def test_schemathesis_finds_no_server_error(cli, database, tmp_path):
    cli("add", write(tmp_path / "a.csv", gable("a")))
    with serving.Served(database.url) as site:
        names = {"/buildings/": ["a"], "/units/": ["a"], "/collections/": ["buildings", "a"]}
        done = fuzz(site.url, serving.TOKEN, tmp_path, names, 4, "fuzzing")
        assert done.returncode == 0, done.stdout + done.stderr + site.messages()
    assert int(re.search(r"(\d+) generated", done.stdout)[1]) > 60
