import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from citydb.errors import CRSError
from citydb.geometry.crs import Reprojection, any_frame, project_frame
from citydb.geometry.placement import holds_northing_first, placement_warnings
from tests.exchange.documents import Model, load

US_FOOT = 1200 / 3937


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (" 7415 ", "EPSG:7415"),
        ("epsg:28992+5709", "EPSG:7415"),
        ("EPSG:2056+5728", "EPSG:2056+5728"),
        ("urn:ogc:def:crs:EPSG::28992", "EPSG:28992"),
        ("urn:x-ogc:def:crs:EPSG:6.11:3068", "EPSG:3068"),
        ("urn:ogc:def:crs,crs:EPSG:6.12:2056,crs:EPSG:6.12:5728", "EPSG:2056+5728"),
        ("http://www.opengis.net/def/crs/EPSG/0/6697", "EPSG:6697"),
        ("http://www.opengis.net/gml/srs/epsg.xml#3946", "EPSG:3946"),
        ("urn:adv:crs:ETRS89_UTM32*DE_DHHN2016_NH*GCG2016", "EPSG:25832+7837"),
        ("urn:adv:crs:DE_DHDN_3GK3", "EPSG:31467"),
        ("CH1903", "EPSG:21781"),
        ("Amersfoort / RD New", "EPSG:28992"),
        ("ESRI:102718", "ESRI:102718"),
    ],
)
def test_spellings(text, code):
    assert any_frame(text).crs == code


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("foo", "unknown"),
        ("EPSG:99999", "unknown"),
        ("", "unknown"),
        ("EPSG:5709", "no position"),
        ("EPSG:4289", "EPSG:32631"),
        ("EPSG:4326", "UTM"),
        ("EPSG:4978", "centred on the earth"),
    ],
)
def test_systems_that_a_project_cannot_have(text, cause):
    with pytest.raises(CRSError, match=cause):
        project_frame(text)


def test_heights_are_in_the_vertical_unit_or_else_the_plan_unit():
    assert project_frame("EPSG:2263").scale == pytest.approx([US_FOOT] * 3)
    assert project_frame("EPSG:2263+5703").scale == pytest.approx([US_FOOT, US_FOOT, 1])
    # EPSG:32118 is the same projection in metres.
    moved = Reprojection("EPSG:2263", "EPSG:32118")(np.array([[984250.0, 200000.0, 100.0]]))
    assert moved[0] == pytest.approx([300000, 200000 * US_FOOT, 100 * US_FOOT], abs=1e-4)


def test_depths_become_heights_and_back():
    # NAVD88 as depths in US feet, and as heights in metres.
    depths, heights = "EPSG:26918+6358", "EPSG:26918+5703"
    below = np.array([[583_000.0, 4_507_000.0, 10.0]])
    lifted = Reprojection(depths, heights)(below)
    assert lifted[0] == pytest.approx([583_000, 4_507_000, -10 * US_FOOT])
    assert Reprojection(heights, depths)(lifted) == pytest.approx(below)


def test_easting_comes_first_whatever_the_authority_says():
    # The origin of Japan's zone IX is 36 N, 139 50' E; that of SWEREF 99 TM lies at 15 E, with 500 km of false easting.
    japan = pickle.loads(pickle.dumps(Reprojection("EPSG:6697", "EPSG:6677")))
    assert japan(np.array([[139 + 50 / 60, 36, 7]]))[0] == pytest.approx([0, 0, 7], abs=1e-6)
    x, y, _ = Reprojection("EPSG:4619", "EPSG:3006")(np.array([[15.0, 60, 0]]))[0]
    assert (x, y > 6e6) == (pytest.approx(500_000), True)


def test_heights_that_cannot_be_shifted_are_kept_with_a_note():
    point = np.array([[360000.0, 5706000.0, 30.0]])
    across, within = (Reprojection("EPSG:25832+7837", target) for target in ("EPSG:7415", "EPSG:25832"))
    assert across(point)[0, 2] == 30
    assert "not shifted" in across.notes[0]
    assert (within.is_identity, within.notes) == (True, [])


def test_heights_are_shifted_where_the_grid_is_there(shared):
    program = (
        "import numpy; from citydb.geometry.crs import Reprojection; move = Reprojection('EPSG:7415', 'EPSG:4937');"
        "print(move(numpy.array([[84900, 447500, 0]]))[0, 2], *move.notes)"
    )
    environment = os.environ | {"PROJ_DATA": str(shared / "data" / "geoid")}
    assert float(subprocess.check_output([sys.executable, "-c", program], env=environment)) == pytest.approx(
        43.504, abs=0.002
    )


def test_geocentric_coordinates_are_taken_as_a_whole():
    on_the_equator = np.array([[6378137.0 + 5, 0, 0]])
    assert Reprojection("EPSG:4978", "EPSG:4087")(on_the_equator)[0] == pytest.approx([0, 0, 5], abs=1e-6)


def test_warnings_name_the_likely_cause():
    dutch = project_frame("EPSG:7415")

    def warning(x, y, crs="EPSG:7415", project=dutch, extent=None):
        return " ".join(placement_warnings(np.array([[x, y], [x, y], [0.0, 0.0]]), crs, project, extent))

    assert warning(85000, 447000, extent=(90000, 440000, 91000, 441000)) == ""
    assert "swapped" in warning(447000, 85000)
    assert "swapped" in warning(52.0, 4.4, "EPSG:4326")
    assert "degrees" in warning(4.4, 52.0)
    assert "115 km" in warning(85000, 447000, extent=(200000, 440000, 201000, 450000))
    assert "--crs EPSG:2950" in warning(300400, 5041400, "EPSG:26918", project_frame("EPSG:2950"))


def test_the_order_of_axes_is_the_one_that_fits():
    for expected in (False, True):
        assert holds_northing_first(np.array([[35.5, 139.7]]), "EPSG:6697", expected)
        assert not holds_northing_first(np.array([[3513000.0, 5403000]]), "EPSG:31467", expected)
        assert not holds_northing_first(np.array([[447000.0, 85000]]), "EPSG:7415", expected)
        assert holds_northing_first(np.array([[52.0, 4.4]]), "EPSG:4326", expected) == expected


def test_a_file_without_a_system_is_in_that_of_the_option_or_the_project(cli, sql, tmp_path):
    assert "the project's" in cli("import", Model(None).houses("a").save(tmp_path / "a.json")).output
    # The Onze Lieve Vrouwetoren in Amersfoort is the origin of the Dutch grid.
    tower = Model(None, (5.38720621, 52.15517440, 0), 1e-9)
    tower.add("b", "CityFurniture", {"type": "MultiPoint", "lod": "0", "boundaries": tower.vertices((0, 0, 0))})
    assert "--crs" in cli("import", tower.save(tmp_path / "b.json"), "--crs", "EPSG:4326").output
    points = [points[:2] for (points,) in sql("select points from v3d.object order by fid")]
    assert points == [[85000, 447000], pytest.approx([155000, 463000], abs=0.5)]


def test_a_wrong_label_is_suspected_and_can_be_overruled(cli, sql, tmp_path):
    path = Model("EPSG:25832").houses("a").save(tmp_path / "a.json")
    assert "try --crs EPSG:7415" in cli("import", path).output
    assert "although it names" in cli("import", path, "--crs", "EPSG:7415").output
    assert sql("select st_xmin(footprint) from city.building") == [(85000,)]


def test_feet_in_plan_with_heights_in_metres_survive_an_export(cli, new_database, tmp_path):
    first, second = new_database("EPSG:2263+5703"), new_database("EPSG:2263+5703")
    cli("import", Model("EPSG:2263", (984250, 200000, 0)).houses("a").save(tmp_path / "in.json"), db=first)
    cli("export", tmp_path / "out.json", db=first)
    assert load(tmp_path / "out.json")[0]["metadata"]["referenceSystem"].endswith("/2263")
    assert json.loads(cli("import", tmp_path / "out.json", "--json", db=second).stdout)["notes"] == []
    with second.read() as connection:
        assert connection.execute("select height from city.building").fetchone() == pytest.approx(
            [10 * US_FOOT], abs=1e-3
        )
