"""Adding oriented images, asking about them in SQL, and drawing the model on them."""

import json
import shutil

import numpy as np
import openpyxl
import pytest
import shapely
from PIL import Image
from pyproj import Transformer
from pytest import approx
from scipy.spatial.transform import Rotation

from benchmarks import ray_casting as scene
from citydb.errors import InputError
from citydb.formats.cameras import cameras_of, read_document
from citydb.formats.flights import read_flights
from citydb.formats.frames import open_frame

CAMERA = "wide:\n  type: brown\n  im_size: [720, 640]\n  focal_len: 50\n  sensor_size: [40, 35.556]\n  k1: -6e-2\n"
TABLE = "image,x,y,z,omega,phi,kappa\nA 1.JPG,155000.25,463000.5,560.125,9,-4.5,90\nb,155100,463000,561,0,0,0\n"
SPELLINGS = {
    "semicolons": TABLE.replace(",", ";").replace(".25", ",25").replace(".5", ",5").replace(".125", ",125"),
    "titled": "Flight 7\n\n" + TABLE.upper().replace("\n", "\r\n\r\n").replace("B,", "b,") + "2 images\n",
    "no header": "# PhotoID, X, Y, Z, Omega\n'A 1.JPG' 155000.25 463000.5 560.125 9 -4.5 90\nb 155100 463000 561 0 0 0",
    "gon": "Kappa [gon]\tPhi (gon)\tomega_gon\tPhoto\tNorthing\tEasting\tZ0\n"
    "100\t-5\t10\tA 1.JPG\t463000.5\t155000.25\t560.125\n0\t0\t0\tb\t463000\t155100\t561\n",
}


@pytest.fixture
def database(flown):
    return flown


def poses_in(path):
    (path.parent / "camera.yaml").write_text(CAMERA)
    ((flight,), _) = read_flights([path])
    return flight.poses


@pytest.mark.parametrize("spelling", [*SPELLINGS, "utf-16", "workbook"])
def test_a_table_is_read_however_it_was_saved(tmp_path, spelling):
    path = tmp_path / "t.csv"
    if spelling == "workbook":
        book = openpyxl.Workbook()
        for line in TABLE.splitlines():
            book.active.append([float(cell) if cell[-1].isdigit() else cell for cell in line.split(",")])
        book.save(path := tmp_path / "t.xlsx")
    else:
        path.write_text(SPELLINGS.get(spelling, TABLE), "utf-16" if spelling == "utf-16" else "utf-8", newline="")
    poses = poses_in(path)
    assert ([pose.image for pose in poses.poses], poses.faults) == (["A 1.JPG", "b"], [])
    assert poses.poses[0].position == approx([155000.25, 463000.5, 560.125], abs=1e-6)
    turn = Rotation.from_euler("XYZ", [9, -4.5, 90], degrees=True).as_matrix()
    assert poses.poses[0].rotation == approx((turn * (1, -1, -1)).T)
    assert (poses.cameras["wide"].focal_x, poses.cameras["wide"].k1) == approx((900, -0.06))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("file,lat,lon,alt,roll,pitch,yaw\na,52,5,100,0,0,0\n", "line 1: these are roll, pitch and yaw"),
        ("image,x,y,z,omega,phi\na,1,2,3,4,5\n", "line 1: the header has no column for kappa"),
        ("a,155000,25,463000,5,560,1,9,1,4,5,90,2\n", "both the separator and the decimal mark"),
        ("", "it is empty"),
    ],
)
def test_a_table_of_something_else_is_refused(tmp_path, text, words):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        poses_in(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("brown", "fisheye", "only pinhole, brown"),
        ("brown", "pinhole", "make its type brown"),
        ("k1", "k4", "distortion term k4"),
        ("k1", "kl", "'kl' is not one of"),
        ("  sensor_size: [40, 35.556]\n", "", "give it in the unit of sensor_size"),
        ("[40, 35.556]", "[35.556, 40]", "in the proportions of im_size"),
        ("k1: -6e-2", "cx: 360", "an offset from the middle"),
        ("50", "nan", "focal_len must be a number"),
    ],
)
def test_a_camera_that_would_be_misread_is_not_used(tmp_path, old, new, words):
    (tmp_path / "c.yaml").write_text(CAMERA.replace(old, new))
    assert words in cameras_of(read_document(tmp_path / "c.yaml"), "c.yaml")["wide"]


def test_a_projection_may_be_in_any_letter_case():
    camera = {"projection_type": " Brown", "width": 400, "height": 300, "focal_x": 0.75, "focal_y": 0.75}
    assert cameras_of({"small": camera}, "cameras.json")["small"].focal_x == 300


def test_sql_tells_where_images_are_and_which_see_a_building(cli, sql):
    shot = scene.SHOTS[2]
    ((*pose, footprint),) = sql(
        "select x, y, z, omega, phi, kappa, st_asbinary(footprint) from city.image where name = %s", shot.name
    )
    assert pose == approx([*(scene.ORIGIN + shot.position), *shot.angles])
    rays = shot.rays(np.array([(-0.5, -0.5), (719.5, -0.5), (719.5, 639.5), (-0.5, 639.5), (400, 300)]))
    *corners, inside = scene.cast(np.array(shot.position, float), rays)[0] + scene.ORIGIN
    assert shapely.from_wkb(footprint).hausdorff_distance(shapely.Polygon(corners)) < 8
    pixel = "select (p)[0], (p)[1] from city.image, city.pixel(fid, st_makepoint(%s, %s, %s)) p where name = %s"
    assert sql(pixel, *inside, shot.name) == [approx((400, 300), abs=1e-3)]
    assert sql(pixel, *inside + np.array([900, 0, 0]), shot.name) == [(None, None)]

    seen = sql(
        "select image, whole, off_nadir, azimuth from city.building_image where building_id = 'tower' order by 1"
    )
    assert [row[:2] for row in seen] == sorted((shot.name, True) for shot in scene.SHOTS)
    assert seen[0][2:] == approx(np.degrees([np.arctan2(np.hypot(136, 78), 497.7), np.arctan2(136, 78)]), abs=0.1)
    assert len(json.loads(cli("images", "list", "--building", "tower", "--json").stdout)) == 4
    cli("images", "remove", "south-*")
    assert sql("select count(*), (select count(*) from city.camera) from city.image") == [(2, 2)]


def test_one_bad_image_blocks_no_other_and_none_is_lost(cli, sql, flight, tmp_path):
    keys = sql("select name, fid from city.image order by 1")
    own = shutil.copytree(flight, tmp_path / "own")
    Image.open(own / "south-west.png").reduce(2).save(own / "SOUTH-WEST.JPG")
    (own / "south-west.png").unlink()
    Image.open(own / "south-east.png").rotate(90, expand=True).save(own / "south-east.png")
    shutil.copy(own / "north-west.png", own / "north-east.png")
    table = (own / "flight.csv").read_text().replace("155140.0", "156140.0").replace("-9,-12", "-9,n/a")
    (own / "flight.csv").write_text(table + "absent,155000,463000,500,0,0,0,south-west\n")
    said = cli("images", "add", own / "flight.csv", status=3).stderr
    for words in ("line 3: south-east.png has 640 by 720", "line 4: phi is not a number", "line 5: another image is"):
        assert words in said
    assert "line 6: there is no image 'absent'" in said and "Stored 1 image" in said
    assert sql("select name, fid from city.image where name <> 'SOUTH-WEST' order by 1") == keys
    halved = "select c.width, focal_x, centre_x from city.image i join city.camera c on c.fid = camera_fid"
    assert sql(f"{halved} where i.name = 'SOUTH-WEST'") == [approx((360, 450, 179.5 + 2))]

    cli("images", "add", own / "flight.csv", own / "north-east.png", "--prefix", "2025-", "--embed", status=3)
    own = own.rename(tmp_path / "moved")
    cli("images", "overlay", "2025-north-east", tmp_path / "kept.jpg")
    said = cli("images", "add", own / "flight.csv", own / "north-east.png", "--prefix", "2025-", status=3).stderr
    assert "only their paths are kept" in said


def test_a_reconstruction_about_true_north_is_turned_into_the_grid(cli, new_database, flight, tmp_path):
    """A camera 100 m east of the reference, 2 degrees off the meridian, looks down with its top to true north."""
    database, reference = new_database("EPSG:32632"), {"latitude": 50.0, "longitude": 11.0, "altitude": 300.0}
    shots = {"south-west.png": {"rotation": [np.pi, 0, 0], "translation": [-100, 0, 80], "camera": "v2 c"}}
    cameras = {"v2 c": {"projection_type": "perspective", "width": 720, "height": 640, "focal": 1.25, "k1": -0.06}}
    document = [{"cameras": cameras, "shots": shots, "reference_lla": reference}]
    (tmp_path / "reconstruction.json").write_text(json.dumps(document))
    cli("images", "add", tmp_path / "reconstruction.json", flight, "--ground", 300, db=database)
    (image,) = json.loads(cli("images", "list", "--json", db=database).stdout)
    x, y = Transformer.from_crs(4326, 32632).transform(50, 11 + 100 / 71_699)
    assert [image[key] for key in "xyz"] == approx([x, y, 380], abs=0.02)
    assert (image["kappa"], image["tilt"]) == approx((2 * np.sin(np.radians(50)), 0), abs=0.005)
    assert image["resolution"] == approx(80 / 900, rel=1e-3)


def test_the_real_flights_agree_with_their_other_files(cli, new_database, shared):
    """OpenDroneMap's reconstruction against its table of angles, and a table against its GeoJSON."""
    toufeng, ngi = shared / "data/images/toufeng", shared / "data/images/ngi"
    for crs, files in (
        ("EPSG:32651", [toufeng, toufeng / "odm_xyz_opk.csv"]),
        ((ngi / "ngi_xyz_opk.prj").read_text(), [ngi / "ngi_xyz_opk.csv", ngi / "ngi_ext_param.geojson"]),
    ):
        database, found = new_database(crs), []
        for file in files:
            cli("images", "add", file, db=database)
            rows = json.loads(cli("images", "list", "--json", db=database).stdout)
            found.append(np.array([[row[key] for key in ("x", "y", "z", "omega", "phi", "kappa")] for row in rows]))
        assert len(found[0]) == 4 and np.abs(found[0] - found[1]).max() < 0.001


def test_the_overlay_draws_the_edges_that_are_seen_where_they_are(cli, tmp_path):
    shot, tower = scene.SHOTS[0], scene.HOUSES[0]
    cli("images", "overlay", shot.name, tmp_path / "o.png", "--hidden")
    picture, eye = np.asarray(Image.open(tmp_path / "o.png")), np.array(shot.position, float)
    every = shot.rays(np.dstack(np.meshgrid(range(720), range(640))).reshape(-1, 2))

    def colours_at(point):
        row, column = divmod(int((every @ (point - eye)).argmax()), 720)
        return {tuple(colour) for colour in picture[row - 1 : row + 2, column - 1 : column + 2].reshape(-1, 3).tolist()}

    yellow = (255, 235, 0)
    assert all(yellow in colours_at(corner) for corner in tower.corners)
    assert yellow not in colours_at(tower.corners.mean(axis=0)) | colours_at(tower.corners[2] * (1, 1, 0))
    assert (picture == (0, 200, 255)).all(axis=2).sum() > 100
    close = json.loads(cli("images", "overlay", shot.name, tmp_path / "c.png", "--building", "gable", "--json").stdout)
    assert close["features"] < len(scene.HOUSES)
    assert close["scale"] > 4 and Image.open(tmp_path / "c.png").width == close["window"][2] * close["scale"]


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_an_image_that_is_cut_short_is_refused(flight, tmp_path, suffix):
    Image.open(flight / "south-west.png").save(path := tmp_path / f"a.{suffix}")
    assert open_frame(path, path.name).thumbnail().min() > 0
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match="damaged or incomplete"):
        open_frame(path, path.name).thumbnail()
