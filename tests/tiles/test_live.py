import gzip
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from citydb.city import tiling
from citydb.city.tile_export import export_tiles
from citydb.city.tiling import Tiles
from citydb.errors import UnavailableError
from citydb.store.database import Database
from citydb.store.features import write_features
from citydb.store.selection import Selection
from tests import houses
from tests.tiles.tile_reading import Glb, etags, live, static
from tests.tiles.tile_towns import X, Y, house, store, town

RENAME = "update city.building set attributes = jsonb_build_object('street', %s::text) where id = %s"


def leaf_of(tiles, id_):
    (leaf,) = [leaf for leaf in live(tiles).leaves() if id_ in leaf.model.rows]
    return leaf


def street(tiles, id_):
    return leaf_of(tiles, id_).model.rows[id_]["street"]


def test_an_edit_changes_the_tiles_above_it_and_no_other(database, tiles, village, sql):
    before, last = etags(tiles), tiles.last_change()
    sql(RENAME, "new", "h2-3")
    after = etags(tiles)
    changed = {path for path in after if after[path] != before[path]}
    above = {tile.path for tile in live(tiles).walk() if "h2-3" in tile.ids()}
    assert {path for path in changed if path.endswith(".glb")} == above
    assert len(changed) < len(after) / 2 and street(tiles, "h2-3") == "new"
    assert all((tiles.get(path, f'"x", {before[path]}').body is None) == (path not in changed) for path in after)
    (change,) = tiles.changes(last)
    assert (change.ids, change.count, change.bbox) == (["h2-3"], 1, (X + 80, Y + 120, X + 90, Y + 128))
    assert set(change.tiles) == changed
    assert [(change.revision,)] == sql("select max(fid) from v3d.revision")


def test_writes_in_plain_sql_reach_the_tiles(tiles, village, sql):
    live(tiles)
    sql("delete from city.building where id = 'h0-0'")
    assert "h0-0" not in live(tiles).ids()
    assert tiles.changes(tiles.last_change() - 1)[0].removed == ["h0-0"]
    owner = "(select o.fid from v3d.object o join v3d.entity e on e.fid = o.feature where e.id = 'h1-1')"
    sql(f"update v3d.face set kind = 'wall' where kind = 'roof' and object = {owner}")
    assert len(leaf_of(tiles, "h1-1").model.triangles("h1-1", "roof")) == 0
    sql(f"update v3d.face set corners = '{{0, -5, 2000000}}' where object = {owner}")
    assert len(live(tiles).ids()) == 99
    sql(f"update v3d.object set points[3] = 'NaN' where fid = {owner}")
    assert len(live(tiles).ids()) == 98
    sql("truncate v3d.entity cascade")
    assert b"content" not in gzip.decompress(tiles.get("tileset.json").body)


def test_a_role_with_rights_to_the_view_alone_can_edit(tiles, village, sql):
    sql("create role tile_editor")
    try:
        sql("grant usage on schema city, v3d to tile_editor; grant select, update on city.building to tile_editor")
        sql("grant select, insert on v3d.revision to tile_editor; set role tile_editor")
        sql(RENAME, "new", "h2-3")
    finally:
        sql("reset role; drop owned by tile_editor; drop role tile_editor")
    assert street(tiles, "h2-3") == "new"


def test_a_units_status_is_in_its_tile_and_a_unit_without_a_building_is_announced(tiles, cli, sql, tmp_path):
    cli("add", houses.write(tmp_path / "a.csv", houses.gable("a")))
    assert leaf_of(tiles, "a").model.rows["a"]["status"] == "ok"
    sql("update v3d.unit set status = 'review', reason = 'doubt'")
    assert leaf_of(tiles, "a").model.rows["a"]["status"] == "review"
    last = tiles.last_change()
    cli("add", houses.write(tmp_path / "b.csv", houses.gable("b", 500)[:2]), status=3)
    (change,) = tiles.changes(last)
    assert (change.units, change.ids, change.tiles) == (["b"], [], [])


def test_servers_share_the_cache_but_not_across_placements(database, tiles, village, monkeypatch):
    first = tiles.get("content/0-0.glb")
    moved = Tiles(database, geoid_offset=10).get("content/0-0.glb", first.etag)
    rise = Glb(gzip.decompress(first.body)).points()[0] - Glb(gzip.decompress(moved.body)).points()[0]
    assert rise @ rise == pytest.approx(33.5**2, rel=1e-3)
    monkeypatch.setattr(tiling, "build_content", None)
    assert Tiles(database, geoid_offset=10).get("content/0-0.glb") == moved


def test_stale_tiles_are_swept_out_of_the_cache(database, tiles, village, sql):
    live(tiles)
    sql("delete from city.building where id <> 'h0-0'")
    paths = etags(Tiles(database, 43.5))
    assert {path for (path,) in sql("select path from v3d.tile_cache")} == set(paths)


def test_a_tile_built_during_an_edit_is_not_cached_as_current(database, tiles, sql, monkeypatch):
    store(database, town(1))
    build = tiling.build_content

    def overtaken(*arguments):
        sql(RENAME, "new", "h0-0")
        return build(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(tiling, "build_content", overtaken)
        old = tiles.get("content/0-0.glb")
    assert Glb(gzip.decompress(old.body)).rows["h0-0"]["street"] == "s0"
    assert tiles.get("content/0-0.glb", old.etag).body is not None
    assert street(tiles, "h0-0") == street(Tiles(database, 43.5), "h0-0") == "new"


def test_readers_and_a_long_writer_do_not_wait_for_each_other(database, tiles, village, sql):
    with ThreadPoolExecutor(1) as pool, database.write("import") as tx:
        write_features(tx, [house("h0-0", attributes={"street": "new"})])
        tx.connection.execute("set constraints all immediate")
        assert pool.submit(street, tiles, "h0-0").result(60) == "s0"
        assert sql("select count(*) from v3d.tile_cache")[0][0] > 1
    assert street(tiles, "h0-0") == "new"


def test_a_read_only_connection_still_serves(database, village, sql, small_tiles):
    reader = Database(database.url + "&options=-c%20default_transaction_read_only%3Don")
    assert len(live(Tiles(reader)).ids()) == 100
    assert sql("select count(*) from v3d.tile_cache") == [(0,)]
    reader.close()


def test_writers_side_by_side_leave_the_tree_that_a_fresh_count_gives(database, tiles, village, tmp_path):
    def edit(column):
        chance = random.Random(column)
        with psycopg.connect(database.url) as connection:
            for row in range(10):
                id_ = f"h{column}-{row}"
                if row % 3 == 0:
                    store(database, [house(id_, X + chance.uniform(-900, 900), Y + chance.uniform(-900, 900))])
                elif row % 3 == 1:
                    connection.execute("delete from city.building where id = %s", [id_])
                else:
                    connection.execute(RENAME, ["new", id_])
                connection.commit()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(edit, range(4)))
    # With a selection, the tree is summed up anew from the features.
    export_tiles(database, tmp_path / "tileset.json", Selection(where="true"), 43.5)
    assert len(static(tmp_path).ids()) == 100 - 4 * 3
    assert [tile.entry for tile in live(tiles).walk()] == [tile.entry for tile in static(tmp_path).walk()]
    assert [change.count for change in tiles.changes(1)] == [1] * 40


def test_a_commit_reads_rows_in_proportion_to_what_it_wrote(database):
    rows_read = """
        select sum(pg_stat_get_xact_tuples_returned(oid)) from pg_class where relnamespace = 'v3d'::regnamespace
    """

    def cost(features):
        with database.write("import") as tx:
            write_features(tx, features)
            (before,) = tx.connection.execute(rows_read).fetchone()
            tx.connection.execute("set constraints all immediate")
            return tx.connection.execute(rows_read).fetchone()[0] - before

    assert 7 * 900 < cost(town(30)) < 30 * 900
    assert cost([house("one more", X + 5, Y + 10)]) < 300


def test_the_feed_gives_each_commit_once_and_nothing_of_a_rollback(database, tiles, village, sql):
    feed = tiles.follow(0, timeout=60)
    assert next(feed).count == 100
    with psycopg.connect(database.url) as connection:
        connection.execute(RENAME, ["never", "h0-0"])
        connection.rollback()
        connection.execute(RENAME, ["new", "h1-1"])
        connection.execute(RENAME, ["new", "h2-2"])
        threading.Timer(0.05, connection.commit).start()
        assert next(feed).ids == ["h1-1", "h2-2"]
    feed.close()

    feed = tiles.follow(tiles.last_change(), timeout=0.01)
    assert next(feed) is None
    tiles.get("tileset.json")
    others = "datname = current_database() and pid <> pg_backend_pid()"
    sql(f"select pg_terminate_backend(pid, 5000) from pg_stat_activity where {others}")
    with pytest.raises(UnavailableError):
        next(feed)
    sql(RENAME, "after the restart", "h1-1")
    assert street(tiles, "h1-1") == "after the restart"


def test_a_client_far_behind_or_ahead_is_told_to_take_everything_as_changed(tiles, village, sql, monkeypatch):
    sql(RENAME, "new", "h1-1")
    monkeypatch.setattr(tiling, "MOST_CHANGES", 1)
    for after in (0, 99):
        (change,) = tiles.changes(after)
        assert (change.number, change.complete) == (2, False)
    assert tiles.changes(2) == []
