"""A write that runs out of room, or is killed, leaves no part of a file under its name."""

import resource
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest

from citydb.errors import OutputError
from citydb.formats.cog import Grid, writing_cog
from citydb.formats.rasters import open_rasters
from tests.exchange.documents import Model, everything
from tests.houses import box, write
from tests.operations.projects import until, write_flight, write_points


@contextmanager
def room_for(size):
    """The limit on a file's size fails a write just where a full disk would, at any byte."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def fails_without_room(cli, folder, *command):
    *command, name = command
    (whole := folder / name / "whole").mkdir(parents=True)
    cli(*command, whole / name)
    size = (whole / name).stat().st_size
    for room in (size // 2, size * 9 // 10, size - 20):
        (out := folder / name / str(room)).mkdir()
        (out / name).write_text("earlier")
        with room_for(room):
            result = cli(*command, out / name, status=None)
        assert (name, result.exit_code, (out / name).read_bytes()) == (name, 1, b"earlier")
        assert "cannot write" in result.stderr and list(out.rglob(".citydb-*")) == []


def test_models_backups_and_surfaces(cli, tmp_path):
    cli("import", everything(tmp_path / "models"))
    for suffix in (".city.json", ".city.jsonl", ".gml", ".glb", ".obj", ".dxf", ".gpkg"):
        fails_without_room(cli, tmp_path, "export", f"city{suffix}")
    fails_without_room(cli, tmp_path, "export", "tileset.json")
    fails_without_room(cli, tmp_path, "db", "backup", "b")
    points = write_points(tmp_path / "p.csv", 40)
    cli("surface", "fit", "land", points, "--wavelet", "linear", "--resolution", 1, "--smoothing", 0.01)
    for suffix in (".tif", ".png", ".glb"):
        fails_without_room(cli, tmp_path, "surface", "export", "land", f"s{suffix}")


def test_a_geopackage_that_ends_with_an_index(cli, tmp_path):
    cli("import", Model().houses(*"abcdefgh").save(tmp_path / "a.json"))
    fails_without_room(cli, tmp_path, "export", "city.gpkg")


def test_an_overlay(cli, tmp_path):
    cli("images", "add", *write_flight(tmp_path / "flight"))
    for suffix in (".jpg", ".png"):
        fails_without_room(cli, tmp_path, "images", "overlay", "nadir", f"o{suffix}")


@pytest.mark.parametrize("side", [60, 700])
def test_a_geotiff_at_any_byte(tmp_path, side):
    grid, path = Grid(1000, 2000, 1, side, side), tmp_path / "a.tif"
    heights = np.random.default_rng(1).random((side, side), np.float32)

    def save():
        with writing_cog(path, grid, "EPSG:28992", "float32") as raster:
            for row, column, rows, columns in grid.blocks():
                raster.write(row, column, heights[row : row + rows, column : column + columns])

    save()
    whole = path.read_bytes()
    for room in np.linspace(1, len(whole) - 1, 25, dtype=int):
        with pytest.raises(OutputError, match=r"cannot write .*a\.tif"), room_for(room):
            save()
        assert [file.read_bytes() for file in tmp_path.iterdir()] == [whole]


def test_the_working_copy_of_an_ascii_grid_gives_no_false_heights(tmp_path):
    header = "ncols 300\nnrows 300\nxllcorner 0\nyllcorner 0\ncellsize 1"
    np.savetxt(tmp_path / "a.asc", np.full((300, 300), 7), "%d", header=header, comments="")
    for room in range(50_000, 1_000_000, 100_000):
        refused = pytest.raises(OutputError, match=r"working copy of a\.asc")
        with refused, room_for(room), open_rasters([tmp_path / "a.asc"]):
            pass


def test_an_export_that_is_killed_leaves_no_file(cli, sql, database, tmp_path):
    cli("add", write(tmp_path / "a.csv", box("a")))
    (out := tmp_path / "out").mkdir()
    sql("begin; lock table v3d.face")
    process = subprocess.Popen([sys.executable, "-m", "citydb", "--db", database.url, "export", out / "city.gml"])
    try:
        until(lambda: sql("select count(*) from pg_locks where not granted") == [(1,)])
        assert list(out.iterdir()), "the export has begun"
    finally:
        process.send_signal(signal.SIGKILL)
        process.wait()
    assert not (out / "city.gml").exists()
