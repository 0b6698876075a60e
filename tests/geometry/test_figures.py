from dataclasses import replace

import numpy as np
import pytest
import shapely
from pytest import approx

from citydb.geometry.figures import feature_figures
from citydb.geometry.measures import face_figures
from citydb.geometry.packed import pack
from citydb.model import Entity, Frame
from tests.bodies import METRES, box, combined, house, placed, prism, rectangle, star, surface, terrain, turned, volumes


def building(*shapes):
    return Entity("b", children=tuple(Entity(str(n), "BuildingPart", shapes=(each,)) for n, each in enumerate(shapes)))


def figures(*shapes, frame=METRES):
    return feature_figures([building(*shapes)], frame)[0]


def loose(shape, faces=slice(None)):
    return replace(shape, type="MultiSurface", faces=shape.faces[faces])


def test_face_figures_of_a_house():
    found = face_figures(pack([placed(house())]))
    assert found.area == approx([80, 50, 50, 30, 36, 30, 36])
    assert found.slope == approx([0, 36.8699, 36.8699, 90, 90, 90, 90])
    assert found.azimuth == approx([np.nan, 180, 0, 180, 90, 0, 270], nan_ok=True)
    assert found.normal[:2] == approx(np.array([(0, 0, -1), (0, -0.6, 0.8)]))
    assert face_figures(pack([placed(house(), 30)])).azimuth[1] == approx(150)


def test_holes_take_area_away_and_lines_have_none():
    square, hole = rectangle(0, 0, 4, 4), rectangle(1, 1, 2, 2)
    found = face_figures(
        pack([surface([square, hole], [square, hole[::-1]]), surface([square], type="MultiLineString")])
    )
    assert found.area == approx([15, 15, 0])
    assert np.isnan(found.slope[2])


def test_only_what_is_closed_has_a_volume():
    cavity = combined("Solid", (box(), 0, 0), (turned(box(1, 1, 2, 2, 1, 2)), 0, 1))
    closed = [house(), loose(house()), turned(house()), cavity]
    sheet = surface([rectangle(0, 0, 4, 4)], [rectangle(0, 0, 4, 4)[::-1]])
    unclosed = [loose(house(), slice(1, None)), loose(box(), slice(2, None)), sheet, terrain(3)]
    found = volumes(pack([placed(shape, 20) for shape in closed + unclosed]))
    assert found == approx([360, 360, 360, 59, *[np.nan] * 4], nan_ok=True)


def test_figures_of_a_house_in_metres_and_in_feet():
    found = figures(house())
    assert (found.height, found.volume, found.roof_area) == approx((6, 360, 100))
    assert found.footprint.equals(shapely.box(0, 0, 10, 8))
    found = figures(house(), frame=Frame("", "", 0.3048, 0.3048))
    assert (found.height, found.volume, found.roof_area) == approx((6 * 0.3048, 360 * 0.3048**3, 100 * 0.3048**2))
    assert found.footprint.area == approx(80)


def test_random_boxes_count_each_cell_once():
    rng = np.random.default_rng(4)
    features, cells = [], []
    for _ in range(120):
        filled, shapes = np.zeros((8, 8, 8), bool), []
        degrees = rng.choice([0, rng.uniform(0, 90)])
        for _ in range(rng.integers(1, 5)):
            x, y, z = low = rng.integers(0, 5, 3)
            east, north, top = low + rng.integers(1, 5, 3)
            filled[x:east, y:north, z:top] = True
            shapes.append(placed(box(x, y, east, north, z, top), degrees))
        if rng.random() < 0.3:
            shapes = [combined("MultiSolid", *((shape, number, 0) for number, shape in enumerate(shapes)))]
        features.append(building(*shapes))
        cells.append(filled)
    for found, filled in zip(feature_figures(features, METRES), cells, strict=True):
        assert found.volume == approx(filled.sum())
        assert found.height == approx(np.ptp(filled.nonzero()[2]) + 1)
        assert found.footprint.is_valid and found.footprint.geom_type == "MultiPolygon"
        assert found.footprint.area == approx(filled.any(axis=2).sum())


def test_random_prisms_have_the_volume_of_their_plan():
    rng = np.random.default_rng(5)
    for corners in (8, 20, 700):
        outline, hole = star(rng, corners), star(rng, 5, radii=(0.5, 2))[::-1]
        found, plan = figures(placed(prism(outline, 1, 8, [hole]))), shapely.Polygon(outline, [hole])
        assert (found.volume, found.footprint.area) == approx((7 * plan.area, plan.area))


def test_rounding_leaves_no_slit_between_parts():
    for degrees in range(5, 90, 7):
        parts = [placed(shape, degrees) for shape in (box(0, 0, 10, 10), box(10, 3, 14, 6))]
        found = figures(*(replace(shape, points=shape.points.round(3)) for shape in parts))
        assert len(found.footprint.geoms) == 1 and not found.footprint.geoms[0].interiors
        assert (found.footprint.area, found.volume) == approx((112, 336), rel=1e-3)


def test_parts_round_a_courtyard_and_a_part_apart():
    ring = [box(0, 0, 9, 3), box(0, 6, 9, 9), box(0, 3, 3, 6), box(6, 3, 9, 6)]
    courtyard = shapely.box(0, 0, 9, 9) - shapely.box(3, 3, 6, 6)
    assert figures(*ring).footprint.equals(courtyard)
    assert figures(*ring, box(20, 0, 22, 2)).footprint.equals(courtyard | shapely.box(20, 0, 22, 2))


def test_open_parts():
    canopy = surface([[(10, 0, 3), (12, 0, 3), (12, 2, 3), (10, 2, 3)]])
    assert figures(house(), canopy).volume == approx(360)
    assert figures(loose(house(), slice(3)), loose(house(), slice(3, None))).volume == approx(360)
    assert figures(house(), loose(box(10, 0, 14, 5), slice(5))).volume is None


def test_a_block_without_face_kinds_has_a_roof_and_a_footprint():
    found = figures(replace(box(), faces=tuple(face._replace(kind="unknown") for face in box().faces)))
    assert (found.roof_area, found.footprint.area) == approx((20, 20))


@pytest.mark.parametrize("side", [3, 30])
def test_a_terrain_with_a_gap(side):
    shape = terrain(side)
    gap = 2 * (side + 1)
    shape = replace(shape, faces=shape.faces[:gap] + shape.faces[gap + 2 :])
    (found,) = feature_figures([Entity("t", "TINRelief", shapes=(shape,))], METRES)
    assert (found.volume, found.roof_area) == (None, None)
    assert found.footprint.equals(shapely.box(0, 0, side, side) - shapely.box(1, 1, 2, 2))


def test_features_without_area():
    line = Entity("l", shapes=(surface([[(0, 0, 1), (1, 1, 4)]], type="MultiLineString"),))
    found = feature_figures([Entity("empty"), line, Entity("last")], METRES)
    assert [(each.height, each.volume, each.footprint) for each in found] == [(h, None, None) for h in (None, 3, None)]
    assert feature_figures([], METRES) == []


def test_tangled_faces_still_give_a_valid_footprint():
    rng = np.random.default_rng(6)
    shapes = [surface(*([rng.integers(0, 5, (rng.integers(1, 7), 3))] for _ in range(4))) for _ in range(200)]
    found = feature_figures([building(*shapes[n : n + 2]) for n in range(199)], METRES)
    assert all(each.footprint is None or (each.footprint.is_valid and each.footprint.area > 0) for each in found)


def test_a_ring_with_a_million_crossings_has_its_hull_as_footprint():
    corners = np.random.default_rng(7).random((3000, 2)) * 100
    assert figures(surface([corners])).footprint.equals(shapely.MultiPoint(corners).convex_hull)
