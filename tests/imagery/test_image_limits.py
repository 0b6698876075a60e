"""The limits of docs/limits.md for orientations, embedding and orthoimages, at their true size."""

import shutil

import pytest

from benchmarks import ray_casting as scene
from citydb.errors import LimitError
from citydb.formats.cameras import read_document
from citydb.formats.pose_documents import poses_of


@pytest.mark.parametrize(
    "document",
    [
        lambda count: [
            {"shots": dict.fromkeys(range(count // 2))},
            {"shots": dict.fromkeys(range(count - count // 2))},
        ],
        lambda count: {"world_crs": scene.CRS, "features": [None] * count},
    ],
)
def test_a_document_of_too_many_orientations_is_refused(document):
    with pytest.raises(LimitError, match="more than 200,000"):
        poses_of(document(200_001), "a.json")


def test_a_camera_file_of_too_much_yaml_is_refused(tmp_path):
    (tmp_path / "c.yaml").write_text("a: b\n".ljust((2 << 20) + 1))
    with pytest.raises(LimitError, match="no more than 2 MB"):
        read_document(tmp_path / "c.yaml")


def test_an_image_too_large_to_embed_and_an_orthoimage_too_large_to_make_are_refused(cli, flown, flight, tmp_path):
    with (large := shutil.copy(flight / "south-west.png", tmp_path / "south-west.png")).open("ab") as file:
        file.truncate((256 << 20) + 1)
    assert (
        "more than 256 MB" in cli("images", "add", flight / "flight.csv", large, "--embed", db=flown, status=1).stderr
    )

    x, y, _ = scene.ORIGIN
    for columns, rows in ((1_000_001, 1), (200_000, 100_001)):
        box = f"{x},{y},{x + columns},{y + rows}"
        said = cli("ortho", tmp_path / "o.tif", "--bbox", box, "--resolution", 1, db=flown, status=1).stderr
        assert f"{columns:,} by {rows:,} pixels, and the limit is" in said
