"""The orthoimage that lies on the ground: what is made again, and what is left."""

import json
import shutil

import numpy as np
import pytest

from benchmarks import ray_casting as scene
from citydb.store import drape

X, Y, _ = scene.ORIGIN.tolist()
TEXTURE = ("texture", "--json", "--bbox", f"{X - 150},{Y - 120},{X + 150},{Y - 60}")


@pytest.fixture
def database(flown):
    return flown


def lying(database, west, south, east, north):
    with database.read() as connection:
        return np.asarray(drape.read_picture(connection, (X + west, Y + south, X + east, Y + north), 2048), int)


def draped(cli, *options, status=0):
    return json.loads(cli(*TEXTURE, *options, status=status).stdout)["draped_area"]


def test_the_ground_is_draped_again_only_round_a_building_that_comes_or_goes(cli, database):
    cli("remove", "slab")
    whole = draped(cli)
    assert whole == 300 * 60 and draped(cli) == 0
    cli("remove", "gable")
    assert 0 < draped(cli) < whole


def test_the_ground_is_draped_no_finer_than_the_images_are(cli, sql):
    draped(cli, "--resolution", 0.05)
    assert sql("select 2.0 ^ min(level) from v3d.drape") == [(0.5,)]


@pytest.mark.parametrize("east", [20, 128])
def test_a_coarse_drape_gives_way_to_a_fine_one_again(cli, database, east):
    draped(cli)
    place = (0, -100, 16, -84)
    fine = lying(database, *place)
    cli("texture", "--bbox", f"{X - 8},{Y - 112},{X + east},{Y - 64}", "--resolution", 4)
    assert np.abs(lying(database, *place) - fine).mean() > 1
    assert draped(cli) > 0
    assert np.abs(lying(database, *place) - fine).mean() < 0.5


def test_what_was_draped_while_an_image_was_damaged_is_draped_again(cli, flight, tmp_path):
    own = shutil.copytree(flight, tmp_path / "own")
    cli("images", "add", own / "flight.csv")
    (own / "south-west.png").write_bytes((flight / "south-west.png").read_bytes()[:20_000])
    draped(cli, status=3)
    shutil.copy(flight / "south-west.png", own)
    assert draped(cli) == 300 * 60


@pytest.mark.parametrize("resolution", [0.5, 4])
def test_an_orthoimage_covers_its_own_box_and_nothing_else_and_stays(cli, database, tmp_path, resolution):
    """That of the south-eastern image, which is the darkest."""
    draped(cli)
    beside, under = (-60, -110, -30, -70), (0, -104, 32, -72)
    before = lying(database, *beside), lying(database, *under)
    box = f"{X - 8},{Y - 112},{X + 40},{Y - 64}"
    cli("ortho", tmp_path / "o.tif", "--bbox", box, "--resolution", resolution, "--image", "south-east", "--drape")
    assert draped(cli) == 0
    assert np.abs(lying(database, *beside) - before[0]).mean() < 1
    assert lying(database, *under)[..., 1].mean() < 0.92 * before[1][..., 1].mean()
