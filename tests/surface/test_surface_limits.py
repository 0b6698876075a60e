"""The limits of docs/limits.md, at their true size unless a test says otherwise."""

import numpy as np
import pytest
import shapely

from citydb.city import surface_size
from citydb.city.surface_change import Change
from citydb.city.surface_intake import Delivery
from citydb.errors import LimitError
from citydb.formats import height_files
from citydb.store.surfaces import insert_surface
from citydb.surface.model import Bridging, Settings
from tests.surface.grounds import X, Y, measured, scatter, slope, write_features, write_table

MODEL = ("--wavelet", "linear", "--resolution", "1", "--smoothing", "0.1")


@pytest.fixture
def table(tmp_path):
    return write_table(tmp_path / "a.csv", measured(slope, scatter(200, 10, 30)))


def test_names_and_settings(cli, table):
    for arguments, message in [
        (("n" * 64, table), "up to 63 letters"),
        (("s", table, "--resolution", "0.009"), "from 0.01 to 1000"),
        (("s", table, "--resolution", "1001"), "from 0.01 to 1000"),
        (("s", table, "--resolution", "0.015"), "far too fine"),
        (("s", table, *MODEL, "--gap", "1025"), "up to 1024 m"),
    ]:
        assert message in cli("surface", "fit", *arguments, status=1).stderr
    cli("surface", "fit", "n" * 63, table, *MODEL, "--gap", "1024")


def test_exports_and_covariances(cli, tmp_path):
    yards = write_features(tmp_path / "f.json", shapely.box(20, -30, 30, 60), shapely.box(40, -30, 50, 60))
    table = write_table(tmp_path / "a.csv", measured(slope, scatter(400, (-8, -24), (56, 40))))
    cli("surface", "fit", "s", table, *MODEL, "--footprints", yards)
    for name, side, limit in [
        ("a.tif", 63_300, "4,000,000,000"),
        ("a.glb", 2050, "4,200,000"),
        ("a.png", 4100, "16,8"),
    ]:
        box = f"{X},{Y},{X + side},{Y + side}"
        refusal = cli("surface", "export", "s", tmp_path / name, "--bbox", box, "--resolution", "1", status=1).stderr
        assert f"is {limit}" in refusal and not (tmp_path / name).exists()
    margin = f"{X - 14},{Y - 30},{X + 62},{Y + 46}"
    assert "more than 6,000" in cli("surface", "covariance", "s", tmp_path / "q.npz", "--bbox", margin, status=1).stderr


@pytest.mark.parametrize(
    ("spots", "copies", "message"), [(500, 1, "2,000,000 windows"), (1, 4_000_001, "4,000,000 points")]
)
def test_too_many_windows_or_points_in_one_are_refused_before_any_is_stored(database, tmp_path, spots, copies, message):
    """Each spot has 65 by 65 windows within half a gap."""
    delivery = Delivery("a", tmp_path / "spool")
    delivery.write([np.repeat([(1100.0 * k, 1100.0 * k, 5, 1) for k in range(spots)], copies, axis=0)])
    with database.write("test") as tx:
        surface = insert_surface(tx, "s", Settings("haar", (1, 1), Bridging(1), size=16, gap=1024), [], False)
        with pytest.raises(LimitError, match=message):
            Change(tx, surface, is_new=True).store(delivery)
        assert not tx.connection.execute("select from v3d.surface_points").fetchall()
    delivery.spool.unlink()


def test_what_is_stored_counts_towards_the_limits(cli, table, tmp_path, monkeypatch):
    """With lower limits: the true ones are costly to store."""
    cli("surface", "fit", "s", table, *MODEL)
    monkeypatch.setattr(surface_size, "MAX_WINDOW_POINTS", 200)
    monkeypatch.setattr(surface_size, "MAX_WINDOWS", 1)
    for point, message in [((20, 20, 11), "more than 200 points"), ((900, 20, 11), "more than 1 windows")]:
        assert message in cli("surface", "add", "s", write_table(tmp_path / "b.csv", [point]), status=1).stderr


def test_points_with_conditions(tmp_path, monkeypatch):
    """With a lower limit."""
    monkeypatch.setattr(height_files, "MAX_CONDITION_POINTS", 1000)
    (path := tmp_path / "a.csv").write_text("x,y,z,condition\n" + "1,2,3,line:a\n" * 1001)
    with pytest.raises(LimitError, match="1,000 points with conditions"), height_files.open_heights(path) as file:
        list(file.chunks)
