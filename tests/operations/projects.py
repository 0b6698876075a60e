"""What the tests of workers and backups compare, and roof lines to feed them."""

import json
import time

import numpy as np
import psycopg
from PIL import Image

from tests.csg import scenes
from tests.houses import X, Y

MODEL = {
    "buildings": "select id, attributes, height, volume, st_astext(geom) from city.building order by id",
    "units": "select id, building_id, engine, status, reason, rmse, st_astext(geom) from city.unit order by id",
}

OURS = "('v3d', 'city', 'v3d_queue')"
DEFINITIONS = f"""
select concat_ws(' ', 'column', c.oid::regclass, attname, format_type(atttypid, atttypmod), attnotnull,
    attidentity, attstorage, attstattarget, pg_get_expr(adbin, adrelid), col_description(c.oid, attnum))
from pg_class c join pg_attribute on attrelid = c.oid and attnum > 0 and not attisdropped and relkind <> 'i'
left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum) where relnamespace::regnamespace::text in {OURS}
union all select format('relation %s %s %s %s %s %s', oid::regclass, relkind, relpersistence, reloptions,
    obj_description(oid), case relkind when 'i' then pg_get_indexdef(oid) when 'v' then pg_get_viewdef(oid) end)
from pg_class where relnamespace::regnamespace::text in {OURS}
union all select format('constraint %s %s %s', conrelid::regclass, conname, pg_get_constraintdef(oid))
from pg_constraint where connamespace::regnamespace::text in {OURS}
union all select pg_get_triggerdef(oid) from pg_trigger where not tgisinternal
union all select pg_get_functiondef(oid) from pg_proc where pronamespace::regnamespace::text in {OURS} and prokind = 'f'
order by 1"""


def definitions(database):
    with psycopg.connect(database.url) as connection:
        return [line for (line,) in connection.execute(DEFINITIONS)]


def model_of(database):
    with psycopg.connect(database.url) as connection:
        return {name: connection.execute(query).fetchall() for name, query in MODEL.items()}


def as_json(result):
    return json.loads(result.stdout)


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def write_lines(path, *boxes):
    """The eaves of flat roofs, each as west, south, east, north and height."""
    rows = []
    for west, south, east, north, z in boxes:
        ring = [(X + x, Y + y, z) for x, y in [(west, south), (east, south), (east, north), (west, north)]]
        rows += [",".join(map(str, (*a, *b))) for a, b in zip(ring, ring[1:] + ring[:1], strict=True)]
    path.write_text("x1,y1,z1,x2,y2,z2\n" + "\n".join(rows) + "\n")
    return path


def write_points(path, size=150, tilt=0.02):
    """A plane that rises to the east, through 1 m at the corner of the houses."""
    places = np.random.default_rng(1).uniform(-20, size, (size * 12, 2))
    rows = (f"{X + x:.3f},{Y + y:.3f},{1 + tilt * x:.3f}\n" for x, y in places)
    path.write_text("x,y,z\n" + "".join(rows))
    return path


def write_heights(path):
    """Two buildings on level ground, of which one lies across two blocks of the grid."""
    things = [(20, 20, 30, scenes.gable(14, 9, 6, 40)), (256, 20, 0, scenes.block(12, 8, 5))]
    return scenes.write_tiff(path, scenes.dsm(things, (280, 40)))


def write_flight(folder, second=False):
    """One image that looks straight down on the houses from 200 m, and perhaps a darker one beside it."""
    folder.mkdir()
    pixels = np.random.default_rng(1).integers(40, 220, (30, 40, 3), np.uint8)
    Image.fromarray(pixels).resize((400, 300)).save(folder / "nadir.png")
    camera = {"type": "pinhole", "im_size": [400, 300], "focal_len": 50, "sensor_size": [36, 27]}
    (folder / "camera.json").write_text(json.dumps({"lens": camera}))
    poses = f"image,x,y,z,omega,phi,kappa\nnadir.png,{X + 20},{Y + 10},200,0,0,0\n"
    if second:
        Image.fromarray(pixels // 2).resize((400, 300)).save(folder / "dark.png")
        poses += f"dark.png,{X + 21},{Y + 10},200,0,0,0\n"
    (folder / "poses.csv").write_text(poses)
    return folder / "poses.csv", "--camera", folder / "camera.json"
