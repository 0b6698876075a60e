"""Limits on one value, member or image. The largest are lowered here; benchmarks/limits.py has them at true size."""

import json
import tracemalloc
import zipfile
from contextlib import contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree

from citydb.errors import InputError, LimitError
from citydb.formats import layers, polylines, zips
from citydb.formats.archives import ModelFile
from citydb.formats.citygml import scanning
from citydb.formats.cityjson import scanner
from citydb.formats.measurements import read_survey
from citydb.formats.models import read_model
from tests.citygml.test_citygml_reading import building, document, loose, nest, polygon
from tests.exchange.documents import Model, picture
from tests.inputs.test_limits import MB, capped, point, sparse, zipped
from tests.model_files import read_file

METHODS = [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]


@contextmanager
def allocating_under(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < size
    finally:
        tracemalloc.stop()


def nested(depth):
    return json.loads("[" * depth + "1" + "]" * depth)


def test_a_feature_past_a_limit_fails_and_one_at_it_comes_out_again(cli, tmp_path):
    model = Model().houses("é" * 500, "é" * 500 + "x").textured("large image", "large.png")
    model.add("250 deep", attributes={"a": nested(250)})
    model.add("251 deep", attributes={"a": nested(251)})
    for name, x in (("near", 10**9 - 85_001), ("far", 10**9 - 85_000)):
        model.add(name, "CityFurniture", {"type": "MultiPoint", "lod": "1", "boundaries": model.vertices((x, 0, 0))})
    sparse(picture("red"), 128 * MB + 1)(tmp_path / "large.png")
    with allocating_under(MB), pytest.raises(LimitError):
        ModelFile("", tmp_path / "in.json", None, tmp_path, True).read_image("large.png")
    report = json.loads(cli("import", model.save(tmp_path / "in.json"), "--json", status=3).stdout)
    expected = {"é" * 500 + "x": "1,000 bytes", "large image": "128 MB", "251 deep": "is 250", "far": "no place"}
    assert {
        each["id"]: expected.get(each["id"], "?") in each["reason"] for each in report["failures"]
    } == dict.fromkeys(expected, True)
    cli("export", tmp_path / "out.json")
    objects = json.loads((tmp_path / "out.json").read_text())["CityObjects"]
    assert objects.keys() == {"é" * 500, "250 deep", "near"}
    assert objects["250 deep"]["attributes"] == {"a": nested(250)}


@pytest.mark.parametrize("start", ['{"CityObjects":{"a":', '{"type":"CityJSON","version":"2.0"}\n'])
def test_a_long_value_is_refused_before_its_lists_are_made(tmp_path, monkeypatch, start):
    monkeypatch.setattr(scanner, "BLOCK_BYTES", 1 << 14)
    monkeypatch.setattr(scanner, "MAX_VALUE_CHARACTERS", MB)
    (path := tmp_path / "a.json").write_text(start + '{"boundaries":[' + "[0,1,2]," * (MB // 8) + "[0,1,2]]}}}")
    with allocating_under(3 * MB), pytest.raises(LimitError, match="larger than 1 MB"):
        read_file(path)


texts = st.text('ab\\"[]{}é\n', max_size=8)
values = st.recursive(
    texts | st.integers(), lambda inner: st.lists(inner) | st.dictionaries(texts, inner), max_leaves=8
)


@given(st.lists(values, min_size=1) | texts, st.integers(1, 5))
def test_the_end_of_a_value_is_found_wherever_the_blocks_are_cut(value, size):
    text, nesting = json.dumps(value, ensure_ascii=False), scanner._Nesting()
    ends = [nesting.ends_in(text[start : start + size]) for start in range(0, len(text), size)]
    assert ends == [False] * (len(ends) - 1) + [True]


@pytest.fixture
def small_members(monkeypatch):
    """Members may have 100 kB. Gives the sizes of the blocks that are parsed."""
    fed = []

    class Parser(etree.XMLPullParser):
        def feed(self, data):
            fed.append(len(data))
            super().feed(data)

    monkeypatch.setattr(etree, "XMLPullParser", Parser)
    for name, size in (("_BLOCK_BYTES", 1000), ("_LONG_BYTES", 5000), ("MAX_MEMBER_BYTES", 100_000)):
        monkeypatch.setattr(scanning, name, size)
    return fed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_long_member_is_refused_before_its_tree_is_made(tmp_path, small_members, encoding):
    def read(polygons):
        members = (building(loose(*[polygon()] * polygons), name) for name in "abc")
        (tmp_path / "a.gml").write_text(
            document(*members, head=f'<?xml version="1.0" encoding="{encoding}"?>'), encoding
        )
        return [len(feature.shapes[0].faces) for feature in read_file(tmp_path / "a.gml").features]

    with pytest.raises(LimitError, match="members is larger"):
        read(1000)
    assert sum(small_members) < 10_000
    assert read(200) == [200] * 3


@pytest.mark.parametrize("holder", ["gml:featureMembers", "x:member/CityModel/gml:featureMembers"])
def test_one_element_around_all_features_is_no_member(tmp_path, small_members, holder):
    buildings = "".join(nest(f'bldg:Building gml:id="b{n}"', loose(polygon())) for n in range(500))
    (tmp_path / "a.gml").write_text(document(nest(holder, buildings)))
    assert [feature.id for feature in read_file(tmp_path / "a.gml").features] == [f"b{n}" for n in range(500)]


def test_a_large_member_is_put_aside_in_linear_time(tmp_path):
    (path := tmp_path / "a.gml").write_text(document(building(nest("x:all", "<x:abc/>" * 500_000)), building("", "c")))
    with capped():
        chunks = list(read_model(ModelFile("a.gml", path, None, tmp_path, True)))
    assert [feature.id for feature in chunks[1].decode().features] == ["c"]


@pytest.mark.parametrize("method", METHODS)
def test_other_methods_than_deflate_are_read_and_their_damage_is_told(tmp_path, method):
    data = zipped("a.json", json.dumps(Model().houses(*"abc").document), method=method)
    (path := tmp_path / "a.zip").write_bytes(data)
    assert [feature.id for feature in read_file(path).features] == list("abc")
    path.write_bytes(data[:60] + bytes(40) + data[100:])
    with pytest.raises(InputError, match="damaged"):
        read_file(path)


def test_bzip2_is_not_unpacked_all_at_once(tmp_path):
    (path := tmp_path / "a.zip").write_bytes(zipped("a.json", b"x" * 12 * MB, method=zipfile.ZIP_BZIP2))
    with allocating_under(4 * MB), pytest.raises(InputError, match="begins with 'xxx"):
        read_file(path)


def test_members_are_counted_in_a_wide_directory_and_behind_a_comment(tmp_path, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 2)
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.comment = b"x" * 65_535
        for name in "abcde":
            archive.writestr(name, name * 1000)
    zips.check_members(path, "a.zip", 5)
    with pytest.raises(LimitError, match="more than 4 members"):
        zips.check_members(path, "a.zip", 4)


def test_features_and_edges_of_geojson_are_counted_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(layers, "MAX_FEATURES", 3)
    monkeypatch.setattr(polylines, "MAX_ROWS", 3)
    path = tmp_path / "a.geojson"

    def lines(count):
        return json.dumps({"type": "MultiLineString", "coordinates": [[[n, 0, 5], [n, 1, 5]] for n in range(count)]})

    path.write_text(point(code="GP") * 3)
    assert len(read_survey(path).ground.xyz) == 3
    path.write_text(lines(3))
    assert len(read_survey(path).lines.ends) == 3
    with pytest.raises(InputError, match="citydb import"):
        read_survey(Model().houses("a").save(path))
    for text, words in ((point() * 4, "3 features"), (lines(4), "3 line segments")):
        path.write_text('{"broken": !' + text)
        with pytest.raises(LimitError, match=words):
            read_survey(path)
