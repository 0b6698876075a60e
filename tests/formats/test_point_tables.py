import json

import numpy as np
import openpyxl
import pytest

from citydb.errors import InputError
from citydb.formats.height_files import open_heights

POINTS = [[84900.5, 447500.25, 1.5], [84901, 447502.125, -0.25]]
SAVED = {
    "clean": "x,y,z\n84900.5,447500.25,1.5\n84901,447502.125,-0.25\n",
    "no header": "84900.5 447500.25 1.5\n84901 447502.125 -0.25\n",
    "decimal commas": "84900,5;447500,25;1,5\r\n84901;447502,125;-0,25\r\n",
    "titled": "Höhen 2024\n\nNr;Hochwert;Rechtswert;Höhe\n1;447500,25;84900,5;1,5\n;;;\n"
    "2;447502,125;84901;-0,25\nTotal;;;2\n",
    "commented": "# x y z\n84900.5 447500.25 1.5\n# second day\n# x y z\n84901 447502.125 -0.25\n",
    "joined": '"X","Y","Z"\n84900.5,447500.25,1.5\n"X","Y","Z"\n84901,447502.125,-0.25\n',
}


def read(path, **options):
    with open_heights(path, **options) as file:
        return np.concatenate(list(file.chunks)), file


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("how", SAVED)
def test_a_table_as_people_save_it(tmp_path, how, encoding):
    (tmp_path / "a.txt").write_bytes(SAVED[how].encode(encoding))
    points, file = read(tmp_path / "a.txt")
    assert (points[:, :3].tolist(), file.faults) == (POINTS, [])


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Easting", "Northing", "Elevation", "Condition"], POINTS[0], [*POINTS[1], "flat"]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    points, file = read(tmp_path / "a.xlsx")
    assert points[:, :3].tolist() == POINTS
    assert file.faults[0].startswith("a.xlsx row 3: the condition 'flat'")


def test_sigmas_classes_and_conditions(tmp_path):
    rows = ["1,2,3,0.02,2,height:a + line:b", "4,5,6,,6,height:a", "7,8,9,0.1,5,", "1,1,1,0,2,", "2,2,2,1,2,flat"]
    (tmp_path / "a.csv").write_text("\n".join(["x,y,z,Sigma,Classification,condition", *rows]))
    points, file = read(tmp_path / "a.csv", classes={2, 6})
    assert points == pytest.approx(np.array([[1, 2, 3, 0.02], [4, 5, 6, np.nan], [2, 2, 2, 1]]), nan_ok=True)
    assert file.conditions == {("height", "a"): [[1, 2, 3], [4, 5, 6]], ("line", "b"): [[1, 2, 3]]}
    assert ["line 5: 'Sigma' must be" in file.faults[0], "line 6: the condition 'flat'" in file.faults[1]] == [True] * 2


def test_what_is_not_heeded_of_a_gis_file_is_told(tmp_path):
    point, line = {"type": "Point", "coordinates": POINTS[0]}, {"type": "LineString", "coordinates": POINTS}
    features = [{"type": "Feature", "properties": {"class": 6}, "geometry": each} for each in (point, line)]
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    points, file = read(tmp_path / "a.geojson", classes={2})
    assert points[:, :3].tolist() == POINTS[:1]
    assert "1 feature(s) are no points" in file.notes[0] and "all its points are used" in file.notes[-1]


def test_more_than_three_columns_need_names(tmp_path):
    (tmp_path / "a.txt").write_text("1,447500.25,84900.5,1.5,kerb\n")
    with pytest.raises(InputError, match="name its columns in order"):
        read(tmp_path / "a.txt")
    assert read(tmp_path / "a.txt", columns="PNEZD")[0][:, :3].tolist() == POINTS[:1]
