import json

import pytest
import shapely

from citydb.errors import InputError
from citydb.formats.areas import read_areas
from citydb.formats.guides import read_guides


def lines_of(path, role="break lines"):
    parts = shapely.get_parts([guide.geometry for guide in read_guides(path, role).guides])
    return sorted(sorted(shapely.get_coordinates(part, include_z=part.has_z).tolist()) for part in parts)


def test_segments_are_joined_but_keep_their_heights_at_a_step(tmp_path):
    rows = ["0,0,1,10,0,1", "10,0,5,20,0,5", "0,9,1,10,9,2", "10,9,2,20,9,3"]
    (tmp_path / "a.csv").write_text("\n".join(["x1,y1,z1,x2,y2,z2", *rows]))
    assert lines_of(tmp_path / "a.csv") == [
        [[0, 0, 1], [10, 0, 1]],
        [[0, 9, 1], [10, 9, 2], [20, 9, 3]],
        [[10, 0, 5], [20, 0, 5]],
    ]


def test_rounded_heights_make_no_step(tmp_path):
    (tmp_path / "a.csv").write_text("x1,y1,z1,x2,y2,z2\n0,0,1,10,0,2\n10,0,2.001,20,0,3")
    assert [len(line) for line in lines_of(tmp_path / "a.csv")] == [3]


def test_a_table_of_points_holds_no_break_lines(tmp_path):
    (tmp_path / "a.csv").write_text("unit,x,y,z\na,0,0,1\na,5,0,1\na,5,5,1\n")
    with pytest.raises(InputError, match="no usable break lines"):
        read_guides(tmp_path / "a.csv", "break lines")


@pytest.mark.parametrize("role", ["break lines", "conditions"])
def test_lines_in_a_nested_collection_stay_apart(tmp_path, role):
    lines = [[[0, 0], [5, 0]], [[50, 50], [55, 50]]]
    geometry = {"type": "GeometryCollection", "geometries": [{"type": "MultiLineString", "coordinates": lines}]}
    feature = {"type": "Feature", "properties": {"condition": "height"}, "geometry": geometry}
    (tmp_path / "a.geojson").write_text(json.dumps(feature))
    assert lines_of(tmp_path / "a.geojson", role) == lines


def test_a_feature_that_cannot_be_read_is_named_once_and_the_others_are_read(tmp_path):
    rings = [[[0, 0], [5, 0], ["n/a", 5], [0, 0]], [[10, 0], [15, 0], [15, 5], [10, 0]]]
    features = [{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}} for ring in rings]
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    walls, areas = read_guides(tmp_path / "a.geojson", "footprints"), read_areas(tmp_path / "a.geojson")
    assert walls.faults == areas.faults == ("a.geojson feature 1: its geometry of type 'Polygon' is malformed",)
    assert (len(walls.guides), [area.area for area in areas.polygons]) == (1, [12.5])
