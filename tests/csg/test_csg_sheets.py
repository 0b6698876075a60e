"""A city that is extracted sheet by sheet, and from files that differ."""

import numpy as np
import pytest
from pytest import approx

from citydb.city import point_density
from citydb.city.height_intake import grid_heights
from citydb.model import Frame
from tests.clouds import write_cloud
from tests.csg.scenes import X, Y, block, dsm, write_footprints, write_tiff

FRAME = Frame("EPSG:7415", "Amersfoort")


def sheets(folder, heights, *columns):
    """Files of one name in folders of their own, from these columns of cells of 1 m."""
    for first, last in columns:
        (folder / str(first)).mkdir()
        yield write_tiff(folder / str(first) / "dsm.tif", heights[:, first:last], 1, west=X + first)


def areas(sql):
    return [area for (area,) in sql("select st_area(footprint) from city.building order by st_xmin(footprint)")]


def test_a_sheet_leaves_the_houses_just_beyond_its_edge(cli, sql, tmp_path):
    heights = dsm([(12, 15, 0, block(10, 10, 6)), (37, 15, 0, block(6, 10, 6))], (60, 30), cell=1)
    west, east = sheets(tmp_path, heights, (0, 33), (33, 60))
    cli("csg", "extract", east)
    cli("csg", "extract", west)
    assert areas(sql) == approx([100, 60], rel=0.02)


def test_the_margin_of_a_sheet_of_the_same_name_does_not_cost_a_building(cli, sql, tmp_path):
    west, east = sheets(tmp_path, dsm([(25, 15, 0, block(30, 10, 6))], (70, 30), cell=1), (0, 46), (34, 70))
    cli("csg", "extract", west)
    cli("csg", "extract", east)
    assert areas(sql) == approx([300], rel=0.02)


@pytest.mark.parametrize("order", [1, -1])
def test_a_footprint_on_two_sheets_is_left_to_the_one_with_more_of_it(cli, sql, tmp_path, order):
    heights = dsm([(22, 15, 0, block(24, 10, 9)), (37, 15, 0, block(6, 10, 4))], (60, 30), cell=1)
    footprints = write_footprints(tmp_path / "f.json", hall=(10, 10, 40, 20))
    for sheet in list(sheets(tmp_path, heights, (0, 34), (34, 60)))[::order]:
        cli("csg", "extract", sheet, "--footprints", footprints)
    assert sql("select status, height from city.csg_building join city.building using (fid)") == [
        ("ok", approx(9, abs=0.1))
    ]


def test_a_footprint_without_an_id_does_not_take_that_of_another(cli, sql, tmp_path):
    heights = write_tiff(tmp_path / "a.tif", dsm([(20, 15, 0, block(20, 10, 6))], (40, 30), cell=1), 1)
    cli("csg", "extract", heights, "--footprints", write_footprints(tmp_path / "f.json", a=(10, 10, 30, 20)))
    divided = write_footprints(tmp_path / "g.json", **{"": (10, 10, 18, 20), "a": (18, 10, 30, 20)})
    cli("csg", "extract", heights, "--footprints", divided)
    assert areas(sql) == approx([80, 120])
    assert sql("select st_area(footprint) from city.building where id = 'a'") == [(approx(120),)]


def cloud(path, west, length, density, class_=1):
    places = np.random.default_rng(west).uniform((west, 0), (west + length, 40), (round(length * 40 * density), 2))
    return write_cloud(path, np.column_stack([places + np.array([X, Y]), np.zeros(len(places))]), class_)


def test_cells_suit_the_points_of_all_files_whichever_comes_first(tmp_path, monkeypatch):
    monkeypatch.setattr(point_density, "_SQUARES", 100)
    files = [cloud(tmp_path / "dense.las", 0, 40, 12), cloud(tmp_path / "thin.las", 40, 200, 2)]
    for order in (1, -1):
        (folder := tmp_path / str(order)).mkdir()
        assert grid_heights(files[::order], folder, FRAME).grid.cell == approx(1, abs=0.06)


def test_a_file_too_thin_for_the_cells_of_the_others_is_named(tmp_path):
    files = [cloud(tmp_path / "dense.las", 0, 120, 12), cloud(tmp_path / "thin.las", 120, 40, 1)]
    [note] = (note for note in grid_heights(files, tmp_path, FRAME).notes if "too few" in note)
    assert note.startswith("thin.las")


def test_a_cloud_whose_roofs_may_be_classed_as_vegetation_gets_a_hint(tmp_path):
    notes = grid_heights([cloud(tmp_path / "a.las", 0, 20, 4, 5)], tmp_path, FRAME).notes
    assert any("--ignore-classes" in note for note in notes)


@pytest.mark.parametrize("as_cloud", [False, True])
@pytest.mark.parametrize(("level", "doubted"), [(9.5, False), (-33.0, True)])
def test_a_ground_far_below_all_heights_is_doubted(tmp_path, level, doubted, as_cloud):
    heights = write_tiff(tmp_path / "a.tif", dsm([(10, 10, 0, block(18, 18, 6))], (20, 20)))
    ground = write_tiff(tmp_path / "g.tif", np.full((2, 2), level), 10)
    if as_cloud:
        ground = write_cloud(tmp_path / "g.las", np.array([(X + x, Y + y, level) for x, y in np.ndindex(20, 20)]))
    notes = grid_heights([heights], tmp_path, FRAME, dtm=[ground]).notes
    assert any("one height system" in note for note in notes) == doubted
