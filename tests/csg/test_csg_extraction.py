"""Extraction from surface models and point clouds of known buildings."""

import json
import math

import numpy as np
import pytest
import rasterio
import shapely
from pytest import approx

from citydb.city import extraction_pieces
from citydb.csg.extraction.edges import Line
from citydb.csg.extraction.ground import terrain
from citydb.csg.extraction.grouping import grouped, similarities
from citydb.formats.areas import read_areas
from tests import houses
from tests.clouds import write_cloud
from tests.csg import scenes
from tests.csg.scenes import X, Y, at, block, crown, dsm, gable, write_footprints, write_tiff

HOUSE, HOUSE_VOLUME = gable(16, 10, 5, 45), 16 * 10 * 5 + 16 * 25
PAIR = [(15, 15, 0, HOUSE), (45, 15, 0, block(12, 12, 8))]


@pytest.fixture(autouse=True)
def one_process(monkeypatch):
    monkeypatch.setenv("CITYDB_PROCESSES", "1")


def near(sql, x, y, columns, view="city.csg_node n on n.building_id = b.id and n.shape is not null"):
    place = f"st_dwithin(b.footprint, st_point({X + x}, {Y + y}, 7415), 8)"
    return sql(f"select {columns} from city.building b join {view} where {place} order by n.fid")


def volumes(sql):
    return [volume for (volume,) in sql("select volume from city.building order by st_xmin(footprint)")]


def test_each_form_is_recognised_on_a_slope_among_trees(cli, sql, tmp_path):
    known = [
        (block(20, 12, 9), [("flat", "rectangle", 0)]),
        (scenes.pent(16, 10, 5, 15), [("pent", "rectangle", 15)]),
        (gable(18, 10, 5, 42), [("gable", "rectangle", 42)]),
        (scenes.hip(20, 11, 6, 35), [("hip", "rectangle", 35)]),
        (scenes.hip(18, 11, 5, 45, 2.5), [("half_hip", "rectangle", 45)]),
        (scenes.mansard(24, 15, 8), [("mansard", "rectangle", 60)]),
        (scenes.barrel(24, 14, 6, 5), [("barrel", "rectangle", None)]),
        (scenes.tower(7, 18), [("cylinder", "circle", 0)]),
        (scenes.tower(6, 12, 6), [("cylinder", "circle", 0), ("cone", "circle", 45)]),
        (scenes.courtyard((28, 24), (12, 9), 12), [("flat", "rectangle", 0), ("box", "rectangle", 0)]),
        (at(0, 0, 0, block(28, 20, 8), at(5, 2, 0, block(10, 8, 20))), [("flat", "rectangle", 0)] * 2),
        (at(0, 0, 0, block(28, 20, 8), scenes.tower(5, 16)), [("flat", "rectangle", 0), ("cylinder", "circle", 0)]),
        (at(0, 0, 0, block(18, 14, 8), at(9, 0, 0, scenes.tower(7, 8))), [("flat", "polygon", 0)]),
        (crown(6, 14), []),
        (crown(6, 14, roughness=0), []),
    ]
    things = [(22 + 42 * (n % 5), 22 + 42 * (n // 5), 20 + 7 * n, thing) for n, (thing, _) in enumerate(known)]
    heights = dsm(things, (212, 128), ground=lambda x, y: 10 + 0.04 * x + 0.8 * np.sin(y / 40))
    cli("csg", "extract", write_tiff(tmp_path / "a.tif", heights))
    for (x, y, _, _), (_, primitives) in zip(things, known, strict=True):
        expected = [(kind, shape, approx(slope, abs=1.5)) for kind, shape, slope in primitives]
        assert near(sql, x, y, "n.type, n.shape, n.slope") == expected
    assert near(sql, *things[2][:2], "n.length, n.width") == [approx((18, 10), abs=0.2)]
    [(points,)] = near(sql, *things[12][:2], "n.parameters -> 'points'")
    assert [abs(point[2]) for point in points if len(point) == 3] == [approx(180, abs=45)]
    assert sql("select count(*) from city.csg_node where type = 'difference'") == [(1,)]
    assert sql("select distinct status, rmse < 0.25 from city.csg_building") == [("ok", True)]
    cli("check")


def test_a_cross_gable_is_two_gables_and_the_tree_beside_it_is_left_out(cli, sql, tmp_path):
    house = at(0, 0, 0, gable(26, 10, 6, 45), at(0, 8, 90, gable(16, 8, 6, 45)), at(17, 0, 0, crown(5, 12)))
    cli("csg", "extract", write_tiff(tmp_path / "a.tif", dsm([(22, 18, 0, house)], (52, 44))))
    assert near(sql, 22, 18, "n.type") == [("gable",), ("gable",)]
    assert sql("select st_area(footprint) from city.building") == [(approx(260 + 88, rel=0.03),)]


def test_a_spire_too_steep_for_planar_segments_is_still_fitted(cli, sql, tmp_path):
    church = at(0, 0, 0, block(20, 10, 8), at(6, 0, 0, scenes.hip(7, 7, 20, 76)))
    cli("csg", "extract", write_tiff(tmp_path / "a.tif", dsm([(15, 10, 0, church)], (30, 20))))
    assert near(sql, 15, 10, "n.type, n.slope") == [("flat", 0), ("hip", approx(76, abs=1))]


def test_a_hip_roof_places_its_walls_between_the_cells(cli, sql, tmp_path):
    heights = dsm([(20.2, 15.1, 0, scenes.hip(20.5, 10.6, 6, 40))], (40, 30), cell=1)
    cli("csg", "extract", write_tiff(tmp_path / "a.tif", heights, 1))
    [(kind, length, width)] = near(sql, 20, 15, "n.type, n.length, n.width")
    assert (kind, length - width) == ("hip", approx(9.9, abs=0.1))
    [middle] = sql("select st_x(st_centroid(footprint)), st_y(st_centroid(footprint)) from city.building")
    assert middle == approx((X + 20.2, Y + 15.1), abs=0.05)


def test_roofs_too_narrow_for_planes_are_told_from_a_crown_by_their_level_lines(cli, sql, tmp_path):
    ridges = [at(0, y, 0, gable(20, 3, 7, 45)) for y in range(-9, 10, 3)]
    heights = dsm([(20, 20, 30, at(0, 0, 0, *ridges)), (52, 20, 0, crown(9, 16))], (70, 40), cell=1)
    cli("csg", "extract", write_tiff(tmp_path / "a.tif", heights, 1))
    assert sql("select st_area(footprint) from city.building") == [(approx(20 * 21, rel=0.05),)]


def test_a_building_across_blocks_and_files_comes_once(cli, sql, tmp_path, monkeypatch):
    monkeypatch.setattr(extraction_pieces, "TILE_BLOCKS", 1)
    heights = dsm([(128, 12, 25, HOUSE), (200, 40, 0, block(140, 8, 6))], (280, 50))
    left, right = write_tiff(tmp_path / "a.tif", heights[:, :250]), tmp_path / "b.asc"
    header = f"ncols 310\nnrows 100\nxllcorner {X + 125}\nyllcorner {Y}\ncellsize 0.5"
    np.savetxt(right, heights[:, 250:], "%.2f", header=header, comments="")
    cli("csg", "extract", left, right)
    assert volumes(sql) == approx([HOUSE_VOLUME, 140 * 8 * 6], rel=0.02)


@pytest.mark.parametrize(("hole", "declared"), [(-1, -1), (-9999, None), (0, None)])
def test_no_data_in_a_roof_and_around_it(cli, sql, tmp_path, hole, declared):
    heights = dsm(PAIR, (70, 30))
    heights[26:34, 86:94] = heights[:, 115:] = heights[:6] = hole
    cli("csg", "extract", write_tiff(tmp_path / "a.tif", heights, nodata=declared))
    assert volumes(sql) == approx([HOUSE_VOLUME, 144 * 8], rel=0.02)


def test_running_again_replaces_its_own_results_and_nothing_else(cli, sql, tmp_path):
    row = [(15 + 25 * n, 15, 0, HOUSE) for n in range(4)]
    cli("csg", "extract", write_tiff(tmp_path / "far.tif", dsm(row[:1], (30, 30)), south=Y + 100))
    cli("csg", "extract", write_tiff(tmp_path / "a.tif", dsm(row, (110, 30))))
    assert "4 units unchanged; nothing changed" in cli("csg", "extract", tmp_path / "a.tif").stderr
    far, raised, _, changed, measured = (
        id_
        for (id_,) in sql("select id from city.building order by st_ymin(footprint) < %s, st_xmin(footprint)", Y + 50)
    )
    cli("csg", "set", changed, "height=6")
    corners = [("BP", x, y, 17) for x, y in [(82, 10), (98, 10), (98, 20), (82, 20)]]
    (tmp_path / "a.csv").write_text(
        "unit,code,x,y,z\n" + "".join(f"m,{c},{X + x},{Y + y},{z}\n" for c, x, y, z in [*corners, ("GP", 80, 9, 10)])
    )
    cli("add", tmp_path / "a.csv")
    later = [(15, 15, 0, gable(16, 10, 8, 45)), *row[2:]]
    report = json.loads(cli("csg", "extract", write_tiff(tmp_path / "b.tif", dsm(later, (110, 30))), "--json").stdout)
    assert report["counts"] == {"ok": 1, "removed": 2}
    expected = {far: HOUSE_VOLUME, raised: HOUSE_VOLUME + 480, changed: HOUSE_VOLUME + 160, "m": 160 * 7}
    assert dict(sql("select id, volume from city.building")) == approx(expected, rel=0.02)
    assert "replaced by the extraction from b.tif" in cli("history", measured).stdout
    cli("check")


def test_footprints_give_outlines_and_ids_and_a_bad_one_fails_alone(cli, sql, tmp_path):
    heights = write_tiff(tmp_path / "a.tif", dsm(PAIR, (70, 30)))
    cli("csg", "extract", heights)
    cli("add", houses.write(tmp_path / "a.csv", houses.gable("measured", 300)))
    sliver = {"type": "Polygon", "coordinates": [[[X, Y], [X + 1, Y + 1], [X + 2, Y + 2], [X, Y]]]}
    halves = {"west": (7, 10, 15, 20), "east": (15, 10, 23, 20), "measured": (39, 9, 51, 21)}
    footprints = write_footprints(
        tmp_path / "f.json", **halves, lawn=(55, 5, 65, 15), beyond=(900, 0, 910, 9), sliver=sliver
    )
    said = cli("csg", "extract", heights, "--footprints", footprints, status=3).stderr
    assert "feature 6: it is no polygon" in said
    assert "passed over 1 of the buildings" in said
    assert sql("select id, reason from city.unit where status = 'failed' order by 1") == [
        ("beyond", "there are no heights within its footprint"),
        ("lawn", "the heights within its footprint are those of the ground"),
    ]
    found = sql(
        "select id, st_area(footprint), volume from city.building where st_xmax(footprint) < %s order by 1", X + 30
    )
    assert found == [(name, approx(80), approx(HOUSE_VOLUME / 2, rel=0.01)) for name in ("east", "west")]
    assert sql("select volume from city.building where measured") == [(approx(houses.GABLE_VOLUME),)]
    assert "nothing changed" in cli("csg", "extract", heights, "--footprints", footprints, status=3).stderr
    cli("check")


def test_a_poor_fit_is_reviewed_and_its_rmse_is_true(cli, sql, tmp_path):
    heights = dsm(PAIR, (70, 30))
    heights[18:42, 78:102] += np.random.default_rng(3).normal(0, 0.9, (24, 24))
    footprints = write_footprints(tmp_path / "f.json", good=(7, 10, 23, 20), rough=(39, 9, 51, 21))
    cli("csg", "extract", write_tiff(tmp_path / "a.tif", heights), "--footprints", footprints)
    assert sql("select id, status, rmse from city.unit order by 1") == [
        ("good", "ok", approx(0.03, rel=0.2)),
        ("rough", "review", approx(0.9, rel=0.15)),
    ]
    assert "a poor fit" in cli("review").stdout
    assert "on rectangle" in cli("review", "rough").stdout
    cli("edit", "rough", "--accept")
    cli("csg", "extract", tmp_path / "a.tif", "--footprints", footprints)
    assert "nothing to review" in cli("review").stderr


def test_lidar_by_its_classes_or_by_shape(cli, sql, tmp_path):
    random = np.random.default_rng(5)
    x, y = random.uniform(0, (80, 30), (24_000, 2)).T
    # The block is a clipped hedge, which only its class tells from a building. The crown hangs over the house.
    z, leaves = scenes.surface(PAIR, x, y), scenes.surface([(25, 15, 0, crown(6, 18)), (68, 15, 0, crown(6, 14))], x, y)
    classes = np.where(z == 10, 2, np.where(x < 30, 6, 5))
    hit = (leaves > z) & (random.random(len(x)) < 0.6)
    points = np.column_stack([x + X, y + Y, np.where(hit, leaves, z) + random.normal(0, 0.03, len(x))])
    cloud = write_cloud(tmp_path / "a.laz", points, np.where(hit, 5, classes))
    cli("csg", "extract", cloud)
    assert volumes(sql) == approx([HOUSE_VOLUME], rel=0.07)
    cli("csg", "extract", cloud, "--ignore-classes")
    assert volumes(sql) == approx([HOUSE_VOLUME, 144 * 8], rel=0.1)
    assert "told by their shape" in cli("csg", "extract", write_cloud(tmp_path / "b.las", points, 1)).stderr
    assert len(volumes(sql)) == 2


def test_a_given_ground_in_a_project_in_feet(cli, new_database, tmp_path):
    feet = new_database("EPSG:2263")
    place = {"west": 600_000, "south": 4_510_000, "crs": "EPSG:26918"}
    heights = write_tiff(tmp_path / "a.tif", dsm(PAIR[:1], (30, 30)), **place)
    ground = write_tiff(tmp_path / "g.tif", np.full((3, 3), 9.5), 10, **place)
    [unit] = json.loads(cli("csg", "extract", heights, "--dtm", ground, "--json", db=feet).stdout)["units"]
    found = json.loads(cli("show", unit["id"], "--json", db=feet).stdout)
    assert (found["volume"], found["height"]) == approx((HOUSE_VOLUME + 80, 10.5), rel=0.04)


def test_input_that_cannot_be_used_changes_nothing(cli, sql, tmp_path):
    heights = write_tiff(tmp_path / "a.tif", dsm(PAIR, (70, 30)))
    (tmp_path / "a.csv").write_text("x,y,z\n1,2,3\n")
    elsewhere = write_tiff(tmp_path / "g.tif", np.ones((3, 3)), west=X + 5000)
    for arguments, message in [
        ([heights, tmp_path / "none.tif"], "none.tif does not exist"),
        ([tmp_path / "a.csv"], "a.csv is not a GeoTIFF"),
        ([write_tiff(tmp_path / "b.tif", np.full((9, 9), -9999.0))], "only no-data"),
        ([write_tiff(tmp_path / "c.tif", np.ones((9, 9)), 30)], "cells of 30 m"),
        ([heights, "--dtm", write_tiff(tmp_path / "h.tif", np.full((9, 9), 53.0), 10)], "one height system"),
        ([heights, "--dtm", elsewhere], "g.tif: the ground lies nowhere"),
        (
            [heights, "--footprints", write_footprints(tmp_path / "f.json", a=(900, 0, 910, 9))],
            "no footprint of f.json",
        ),
    ]:
        assert message in cli("csg", "extract", *arguments, status=1).stderr
    assert "no building was found" in cli("csg", "extract", elsewhere).stderr
    assert sql("select count(*) from v3d.revision") == [(0,)]


def test_the_ground_passes_under_a_warehouse_and_over_an_embankment():
    y, x = np.indices((260, 320)).astype(float)
    ground = 50 + 0.02 * y + np.clip(4 - 0.25 * np.maximum(abs(x - 270) - 5, 0), 0, None)
    floor = np.where((abs(x - 110) < 80) & (abs(y - 130) < 70), 62, ground)
    floor[20, 20] -= 15
    assert np.abs(terrain(floor, np.full(x.shape, np.nan), 1.0) - ground).max() < 0.7


def test_pieces_are_grouped_by_their_six_similarities():
    def piece(x0, y0, x1, y1):
        return Line.through(np.linspace((x0, y0), (x1, y1), round(math.hypot(x1 - x0, y1 - y0)) + 1))

    pieces = [piece(2, 10, 12, 10), piece(19, 10.3, 29, 10.3), piece(2, 14, 12, 14), piece(14, 11, 14, 20)]
    heights, roughness = np.where(np.indices((30, 40))[0] < 10, 8.0, 3.0), np.zeros((30, 40))
    assert grouped(pieces, heights, roughness, 0.2, 1.0) == [[0, 1], [2], [3]]
    found = similarities(pieces, np.array([[0, 0, 0], [1, 2, 3]]), heights, roughness, 0.2)
    assert found["end distance"][0] == approx(math.exp(-0.5 * (math.hypot(6, 0.3) / 12) ** 2))
    assert found["collinear distance"][:2] == approx([math.exp(-0.5 * (0.3 / 1.2) ** 2), 0])
    assert (found["angle"].tolist(), found["overlap"][:2].tolist()) == ([1, 1, 0], [1, 0])
    heights[:, 16:] += 20
    roughness[:, 16:] = 1
    unlike = similarities(pieces, np.array([[0], [1]]), heights, roughness, 0.2)
    assert (found["grey"][0], found["texture"][0], unlike["grey"][0], unlike["texture"][0]) == (1, 1, 0, 0)


def test_gothenburg(cli, new_database, shared):
    folder, database = shared / "data" / "heights" / "gothenburg", new_database("EPSG:3007")
    cli("csg", "extract", folder / "DSM_KRbig.tif", db=database)
    with database.read() as connection, rasterio.open(folder / "DSM_KRbig.tif") as file:
        [(wkb, defects)] = connection.execute(
            "select st_asbinary(st_union(footprint)), count(defect) from city.building"
        )
        reference = shapely.union_all(read_areas(folder / "buildings.shp").polygons) & shapely.box(*file.bounds)
    found = shapely.from_wkb(wkb)
    assert (found & reference).area / (found | reference).area >= 0.9
    assert defects == 0
