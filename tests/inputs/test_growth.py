"""Work grows no faster than the job. It is counted in rows and points, which a busy machine does not change."""

import itertools
import json
import time

import numpy as np
import pytest

from citydb.formats.archives import find_models
from citydb.formats.citygml import reader as citygml
from citydb.formats.citygml.object_markup import members
from citydb.formats.citygml.shape_markup import Sheet
from citydb.formats.cityjson import reader as cityjson
from citydb.formats.models import read_model
from tests.citygml.test_citygml_reading import building, document, member, nest, polygon
from tests.exchange.documents import Model
from tests.houses import box, write, write_ground
from tests.model_files import read_file

POINTS, UNITS = 1000, 40


def index_entries_read(sql):
    """Of the measurements, by commands that have ended. A session reports its counts as it closes."""
    others = "select count(*) from pg_stat_activity where datname = current_database() and pid <> pg_backend_pid()"
    sql(others.replace("count(*)", "pg_terminate_backend(pid)"))
    while sql(others) != [(0,)]:
        time.sleep(0.01)
    return sql("select sum(idx_tup_read) from pg_stat_user_indexes where relname = 'measurement'")[0][0]


def test_ground_that_the_statistics_do_not_know_is_not_searched_pair_by_pair(cli, sql, tmp_path):
    points = (np.random.default_rng(0).random((POINTS, 3)) * [400, 400, 1]).round(3)
    first = write_ground(tmp_path / "first.csv", *points)
    higher = write_ground(tmp_path / "higher.csv", *(points + np.array([0, 0, 2])))
    cli("add", write(tmp_path / "roofs.csv", *(box(f"u{n}", 11 * n, ground=None) for n in range(UNITS))), status=None)
    sql("alter table v3d.measurement set (autovacuum_enabled = off)")
    sql("analyze v3d.measurement")
    for command in (["add", first], ["add", first], ["add", higher], ["revert", "--survey", higher.name]):
        before = index_entries_read(sql)
        cli(*command)
        assert 0 < index_entries_read(sql) - before < 20 * POINTS, command
    ground = sql("select st_z(geom) from city.measurement where unit is null")
    assert sorted(z for (z,) in ground) == sorted(points[:, 2])


@pytest.mark.parametrize("name", ["trees.city.json", "trees.city.jsonl", "trees.gml"])
def test_instances_of_a_large_template_are_not_all_placed_at_once(cli, tmp_path, monkeypatch, name):
    model, corners = Model(), [[n // 2, n % 2, 0] for n in range(200)]
    strip = {"type": "MultiSurface", "lod": "2", "boundaries": [[[n, n + 1, n + 2]] for n in range(198)]}
    model.document["geometry-templates"] = {"templates": [strip], "vertices-templates": corners}
    for n in range(20):
        place = {"boundaries": model.vertices((0, 5 * n, 0)), "transformationMatrix": np.eye(4).ravel().tolist()}
        model.add(f"t{n}", "SolitaryVegetationObject", {"type": "GeometryInstance", "template": 0, **place})
    path = model.save(tmp_path / "trees.city.json")
    if name.endswith("jsonl"):
        cli("import", path)
        cli("export", path := tmp_path / name)
    elif name.endswith("gml"):
        (path := tmp_path / name).write_text(implicit_trees(corners, 20))
    monkeypatch.setattr(cityjson, "CHUNK_CHARACTERS", 5 * len(json.dumps(strip)))
    monkeypatch.setattr(citygml, "CHUNK_BYTES", path.stat().st_size)
    counts = [len(chunk.decode().features) for file in find_models([path], tmp_path) for chunk in read_model(file)]
    assert sum(counts) == 20
    assert max(counts) <= 7


def test_each_solid_of_a_building_spells_out_only_its_own_points_in_citygml(tmp_path):
    model, spelled = Model(), []
    model.add(
        "a", "Building", {"type": "MultiSolid", "lod": "2", "boundaries": [[model.shell(20 * n)] for n in range(30)]}
    )

    def positions(points):
        spelled.extend(points.tolist())
        return [" ".join(map(str, point)) for point in points.tolist()]

    (feature,) = read_file(model.save(tmp_path / "a.json")).features
    (text,) = members(feature, Sheet(positions, str, itertools.count()))
    assert sorted(spelled) == sorted(feature.shapes[0].points.tolist())
    assert text.count("<gml:Solid>") == 30


def implicit_trees(corners, count):
    """CityGML in which the first tree holds the template, and the others link to it."""
    rings = (" ".join(map(str, np.ravel([*corners[n : n + 3], corners[n]]))) for n in range(len(corners) - 2))
    members = "".join(member(polygon(ring, f"p{n}")) for n, ring in enumerate(rings))
    own = nest('relativeGMLGeometry/gml:MultiSurface gml:id="crown"', members)
    anchor = nest("referencePoint/gml:Point/gml:pos", "85000 447000 0")
    geometries = [own, *['<relativeGMLGeometry xlink:href="#crown"/>'] * (count - 1)]
    holder = "bldg:lod2ImplicitRepresentation/ImplicitGeometry"
    return document(*(building(nest(holder, each + anchor), f"t{n}") for n, each in enumerate(geometries)))
