"""The limits of trees and of extraction, at their true sizes: the last that is taken, and the first that is not."""

import math

import numpy as np
import pytest

from citydb.city.extraction_pieces import Findings, Job, whole_buildings
from citydb.city.height_grid import BLOCK, HeightGrid, Window
from citydb.city.height_intake import Heights
from citydb.csg.notation import parse_tree
from citydb.errors import InputError, LimitError
from tests.csg.scenes import block, dsm, write_footprints, write_tiff

CUBE = {"type": "box", "length": 1, "width": 1, "height": 1}


def parsed(tree):
    return parse_tree({"at": [0, 0, 0], "tree": tree}).root


def prism(corners):
    angles = np.linspace(0, math.tau, corners, endpoint=False)
    return {"type": "prism", "height": 1, "points": (100 * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()}


def test_points_of_a_polygon():
    assert len(parsed(prism(5000)).parameters["points"]) == 5000
    with pytest.raises(LimitError, match="more than 5,000 points"):
        parsed(prism(5001))


@pytest.mark.parametrize(("taken", "refused"), [(0.02, 0.019), (10_000, 10_000.1)])
def test_sizes(taken, refused):
    assert parsed(CUBE | {"length": taken}).parameters["length"] == taken
    with pytest.raises(InputError, match=r"must be from 0\.02 to 10000 m"):
        parsed(CUBE | {"length": refused})


def test_blocks_of_one_extraction(tmp_path):
    heights = Heights(HeightGrid(str(tmp_path), 1.0), {(-1, n): Window(0, 0, 1, 1) for n in range(199_999)})
    for x in (5, 6):
        heights.add("a.laz", np.array([[x, 5, 0.0]]))
    with pytest.raises(LimitError, match=r"b\.laz.*more than 200,000 blocks"):
        heights.add("b.laz", np.array([[5 + BLOCK, 5, 0.0]]))
    assert len(list(tmp_path.iterdir())) == 1


def test_scattered_heights_are_refused_before_they_fill_the_disk(tmp_path):
    with pytest.raises(LimitError, match="scattered"):
        Heights(HeightGrid(str(tmp_path), 1.0)).add("a.laz", np.random.default_rng(0).uniform(0, 1e6, (1000, 3)))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("cells", "buildings"), [(50_000, 1), (50_001, 4)])
def test_cells_of_one_building(cells, buildings):
    parts = {(0, n): Job(Window.of_block((0, n)), (0, n * BLOCK), cells=cells) for n in range(4)}
    findings = [Findings(key, [job], np.ones((4, BLOCK), int), np.ones((32, 32), bool)) for key, job in parts.items()]
    assert len(whole_buildings(findings, 1.0)[0]) == buildings


def test_a_footprint_over_too_many_cells_or_too_narrow_fails_alone(cli, sql, tmp_path):
    heights = write_tiff(tmp_path / "a.tif", dsm([(10, 10, 0, block(10, 10, 6))], (20, 20), cell=1), 1)
    boxes = {"house": (5, 5, 15, 15), "parish": (0, 0, 2000, 1001), "slit": (6, 7.495, 14, 7.505)}
    footprints = write_footprints(tmp_path / "f.json", **boxes)
    said = cli("csg", "extract", heights, "--footprints", footprints, status=3).stderr
    assert "too much for one building" in said
    assert "too narrow" in said
    assert sql("select id from city.building") == [("house",)]
