"""Each page's commands and SQL run as they are written, on files that have the names that the page uses."""

import gzip
import json
import re
import shutil
import zipfile
from pathlib import Path

import ezdxf
import httpx
import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from psycopg.conninfo import conninfo_to_dict
from pytest import approx

from citydb.store.cluster import Cluster
from tests import roof_lines
from tests.clouds import write_cloud
from tests.csg import scenes
from tests.houses import GABLE_VOLUME, X, Y, box, gable, write, write_ground
from tests.manual.reader import TEXTS, Reader, blocks, commands
from tests.operations.projects import until, write_flight, write_points
from tests.server import serving
from tests.tiles.tile_towns import house, store

BUILDINGS = "select id, volume from city.building order by id"
FOLLOWED = set()


def follows(name):
    FOLLOWED.add(name)
    return pytest.mark.parametrize("page", [name])


@pytest.fixture
def reader(database, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield (reader := Reader(database.url))
    reader.leave()


def test_every_page_with_commands_is_followed():
    assert {name for name in TEXTS if commands(name)} == FOLLOWED


@follows("README.md")
def test_the_first_steps(page, reader, new_database):
    reader.environment["CITYDB_DB"] = new_database(None).url
    write(Path("roofs.csv"), gable("a", ground=None)), write_ground(Path("ground.csv"), (0, 0, 0))
    assert re.search(rf"a +\| +8 \| +{GABLE_VOLUME:.0f}\n", reader.follow(page, {"serve": "serve --port 0"}))
    assert "a" in json.loads(Path("model.city.json").read_text())["CityObjects"]
    link = next(line for line in reader.running[0].stdout if line.startswith("http"))
    assert httpx.get(link.partition("#")[0] + "buildings/a.glb", trust_env=False, timeout=120).content[:4] == b"glTF"


@follows("guide.md")
def test_the_guide(page, reader, new_database):
    reader.environment["CITYDB_DB"] = new_database(None).url
    said = reader.type("".join(blocks(page, "sh")))
    assert "exit status 3" in said
    volumes = dict(re.findall(r"^ (\w+) +\| +(\d+)$", said, re.MULTILINE))
    hip = 12 * 4 * (2 * 24 + 12) / 6
    expected = {"school": 24 * 12 * (6 - 0.45) + hip, "shed": 6 * 4 * (3 - 0.55)}
    assert {id_: float(volume) for id_, volume in volumes.items()} == approx(expected, rel=0.02)
    assert {"shed.svg", "town.city.json", "town.backup"} <= {path.name for path in Path().iterdir()}


@follows("corrections.md")
def test_corrections(page, reader, cli, sql):
    cli("add", write(Path("old.csv"), gable("U17")))
    cli("add", write(Path("roofs.csv"), gable("U17", ridge=9.0), box("U18", 20)))
    reader.follow(page)
    assert Path("U17.png").read_bytes()[1:4] == b"PNG" and sql(BUILDINGS) == []
    reader.type("citydb revert U17")
    assert sql(BUILDINGS) == [("U17", approx(GABLE_VOLUME))]


@follows("measurement-files.md")
def test_watching(page, reader, sql):
    Path("out").mkdir()
    Path("out/roofs.csv").write_text(*blocks(page, "csv"))
    reader.follow(page, {"/srv/plotter/out": "out"})
    until(lambda: sql(BUILDINGS))
    assert sql(BUILDINGS) == [("H1", approx(12 * 8 * 4.8 + 8 * 3 * (2 * 12 + 4) / 6))]


@follows("roof-lines.md")
def test_roof_lines(page, reader, sql):
    def save(name, shapes, **fields):
        kind, values = shapes[0].geom_type + " Z" * shapes[0].has_z, [np.array(v, object) for v in fields.values()]
        pyogrio.raw.write(name, shapely.to_wkb(shapes), values, list(fields), geometry_type=kind, crs="EPSG:28992")

    lines, (x, y, _) = roof_lines.placed(roof_lines.gable()), roof_lines.ORIGIN
    drawing = ezdxf.new(units=6)
    for ends, layer in zip(lines.tolist(), ["eaves"] * 6 + ["ridges"], strict=True):
        drawing.modelspace().add_line(*ends, dxfattribs={"layer": layer})
    drawing.saveas("roofs.dxf")
    write_ground(Path("ground.csv"), (x - X, y - Y, 0))
    save("roofs.gpkg", shapely.linestrings(lines + np.array([50, 0, 0])))
    save("cadastre.gpkg", [shapely.multipoints(lines.reshape(-1, 3)[:, :2] + [50, 0]).envelope], id=["plot-7"])
    reader.follow(page)
    (_, first), (plot, second) = sql("select id, volume from city.building order by st_xmin(footprint)")
    assert (plot, second) == ("plot-7", approx(first))


@pytest.fixture
def deliveries(cli, new_database, reader):
    """Writes a model file, of the format that its name says, with one house that is named after it."""
    maker = new_database()

    def deliver(name):
        store(maker, [house(id_ := Path(name).name.partition(".")[0])])
        packed, plain = Path(name), Path(f"{id_}.gml" if name.endswith((".zip", ".gz")) else name)
        plain.parent.mkdir(exist_ok=True)
        cli("export", plain, "--where", f"id={id_}", db=maker)
        if packed.suffix == ".gz":
            packed.write_bytes(gzip.compress(plain.read_bytes()))
        elif packed.suffix == ".zip":
            with zipfile.ZipFile(packed, "w") as archive:
                archive.write(plain)

    return deliver


@follows("import-export.md")
def test_import_and_export(page, reader, deliveries, cli):
    for name in "city.city.json", "tiles/north.city.jsonl", "lod2.zip", "old.gml.gz":
        deliveries(name)
    cli("add", write(Path("tower.csv"), box("tower", 30, top=30)))
    reader.follow(page)
    exported = json.loads(Path("model.city.json").read_text())["CityObjects"]
    assert set(exported) == {"city", "north", "lod2", "old", "tower"}
    assert pyogrio.read_info("centre.gpkg", pyogrio.list_layers("centre.gpkg")[0][0])["features"] == 1


@follows("citygml.md")
def test_citygml(page, reader, deliveries):
    deliveries("essen.gml"), deliveries("plateau.zip")
    reader.follow(page)
    assert {"essen", "plateau"} <= set(re.findall(r'gml:id="(\w+)"', Path("centre.gml").read_text()))


@follows("csg.md")
def test_csg(page, reader, sql):
    Path("church.json").write_text(blocks(page, "json")[0])
    scenes.write_tiff(Path("dsm.tif"), scenes.dsm([(20, 20, 0, scenes.block(12, 8, 5))], (40, 40)))
    assert blocks(page, "text")[0] in reader.follow(page)
    assert reader.query(page)[0] == [("church", "nave", 55)]
    assert sql("select height from city.building order by 1") == [(approx(5, abs=0.1),), (approx(36),)]


@follows("surfaces.md")
def test_surfaces(page, reader, cli):
    Path("tiles").mkdir()
    for name, west in ("west", 0), ("east", 30):
        x, y = np.random.default_rng(west).uniform((west, 30), (west + 30, 60), (400, 2)).T
        write_cloud(Path(f"tiles/{name}.laz"), np.column_stack([X + x, Y + y, 1 + 0.02 * x]), crs="EPSG:7415")
    Path("manholes.csv").write_text(f"x,y\n{X + 25},{Y + 40}\n")
    write_points(Path("new-embankment.csv"), 5)
    cli("add", write(Path("a.csv"), box("a", 10, 40, ground=None)))
    sampled = re.search(rf"^{X + 25:.0f}[.0]*,[\d.]+,([\d.]+),", reader.follow(page), re.MULTILINE)
    assert float(sampled[1]) == approx(1.5, abs=0.01)
    with rasterio.open("centre.tif") as raster:
        assert next(raster.sample([(X + 50, Y + 50)]))[0] == approx(2, abs=0.1)
    heights = np.array(reader.query(page)[0])
    assert heights[:, 0] == approx(2, abs=0.01) and sorted(heights[:, 1]) == approx([1.2, 1.2, 1.4, 1.4], abs=0.01)


@follows("imagery.md")
def test_imagery(page, reader, cli, sql):
    cli("add", write(Path("a.csv"), gable("church")))
    poses, _, camera = write_flight(Path("flown"))
    shutil.move("flown/nadir.png", "DJI_0140.png"), shutil.move(camera, "camera.yaml")
    Path("flight.csv").write_text(poses.read_text().replace("nadir", "DJI_0140"))
    reader.follow(page)
    assert {"check.png", "town.tif", "town.shadow.tif"} <= {path.name for path in Path().iterdir()}
    assert [image[:8] for image, _ in reader.query(page)[0]] == ["DJI_0140"]
    assert sql("select count(*) >= 2 from city.texture") == [(True,)]


@follows("sql.md")
def test_sql(page, reader, cli, sql):
    cli("add", write(Path("a.csv"), gable("a")))
    try:
        assert re.findall(r"postgresql://(\w+):", reader.follow(page)) == ["planning", "survey"]
    finally:
        sql("drop owned by planning, survey; drop role planning, survey")
    reader.query(page)
    assert sql("select code from city.measurement where unit = 'shed'") == [("BP",)]
    assert reader.query("validity.md") == [[]] and reader.query("tiles.md") == [None]
    assert not shutil.which("ogr2ogr") or pyogrio.read_info("roofs.gpkg")["features"] == 2


@follows("http.md")
def test_http(page, reader, database, sql):
    Path("roofs.csv").write_text("unit,code,x,y,z,use\n" + serving.rows("R17", serving.saddle(), extra=",school"))
    reader.environment["CITYDB_TOKEN"] = serving.TOKEN
    with serving.Served(database.url) as site:
        reader.follow(page, {"http://127.0.0.1:8000": site.url.rstrip("/")})
    assert sql("select id, status from city.unit") == [("R17", "ok")]
    assert sql("select source, operator from city.survey order by fid")[0] == ("roofs.csv", "ada")
    assert not shutil.which("ogr2ogr") or pyogrio.read_info("schools.gpkg")["features"] == 1


@follows("operations.md")
def test_operations(page, reader, database, new_database):
    write(Path("roofs.csv"), gable("a"))
    said = reader.follow(page, {"--db restored": f"--db {(restored := new_database(None)).url}"})
    assert "job 1: done; 1 ok" in said and "no problems" in said
    with restored.read() as connection:
        assert connection.execute(BUILDINGS).fetchall() == [("a", approx(GABLE_VOLUME))]
    with database.write("test") as tx:
        assert [row[0] for row in reader.query(page)[0]] == [tx.connection.info.backend_pid]


@follows("database.md")
def test_databases(page, reader, postgres):
    Path("prepare.sql").write_text(*blocks(page, "sql"))
    reader.type(f"psql '{postgres.url}' --set ON_ERROR_STOP=1 --file prepare.sql")
    server = f"postgresql://survey@/town?host={conninfo_to_dict(postgres.url)['host']}"
    try:
        said = reader.follow(page, {"postgresql://survey@db.example.org/town": server})
    finally:
        Cluster(Path("town").absolute()).stop(), Cluster(Path("new-town").absolute()).stop()
        postgres.run("drop database town with (force)"), postgres.run("drop role survey")
    assert "restored new-town" in said and f"created a project in {server}" in said
