import gzip
from collections import Counter

import numpy as np
import pytest

from citydb.errors import InputError, LimitError
from citydb.formats.citygml import reader, scanning
from citydb.formats.streams import EmptyModelError
from citydb.geometry.measures import face_figures
from citydb.geometry.packed import pack
from citydb.geometry.validity import find_defects
from tests.bodies import house, volumes
from tests.model_files import read_file

SURFACES = {"roof": "RoofSurface", "wall": "WallSurface", "ground": "GroundSurface"}
TRIANGLE = "0 0 0 4 0 0 0 3 0 0 0 0"


def document(*members, version="2.0", crs="EPSG:7415", head='<?xml version="1.0" encoding="UTF-8"?>'):
    modules = {"bldg": "building", "gen": "generics", "app": "appearance", "con": "construction", "dem": "relief"}
    spaces = " ".join(f'xmlns:{k}="http://www.opengis.net/citygml/{v}/{version}"' for k, v in modules.items())
    envelope = f'<gml:boundedBy><gml:Envelope srsName="{crs}"/></gml:boundedBy>' if crs else ""
    return (
        f'{head}\n<CityModel xmlns="http://www.opengis.net/citygml/{version}" {spaces} xmlns:x="urn:x"'
        f' xmlns:gml="http://www.opengis.net/gml{"/3.2" * (version == "3.0")}"'
        f' xmlns:xlink="http://www.w3.org/1999/xlink">{envelope}\n' + "\n".join(members) + "</CityModel>"
    )


def nest(path, content=""):
    for tag in reversed(path.split("/")):
        content = f"<{tag}>{content}</{tag.split()[0]}>"
    return content


def building(content, id="b"):
    return nest(f'cityObjectMember/bldg:Building gml:id="{id}"', content)


def polygon(numbers=TRIANGLE, id="p"):
    return nest(f'gml:Polygon gml:id="{id}"/gml:exterior/gml:LinearRing gml:id="{id}r"/gml:posList', numbers)


def loose(*surfaces, slot="bldg:lod2MultiSurface"):
    return nest(f'{slot}/gml:MultiSurface gml:id="m"', "".join(map(member, surfaces)))


def member(surface):
    return f'<gml:surfaceMember xlink:href="{surface}"/>' if "<" not in surface else nest("gml:surfaceMember", surface)


def house_polygons(prefix):
    for number, face in enumerate((shape := house()).faces):
        ring = shape.points[[*face.rings[0], face.rings[0][0]]]
        yield face.kind, f"#{prefix}{number}", polygon(" ".join(map(str, ring.ravel())), f"{prefix}{number}")


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8"):
        (tmp_path / "m.gml").write_bytes(text.encode(encoding))
        return read_file(tmp_path / "m.gml")

    return run


@pytest.mark.parametrize("tie", ["solid links", "surfaces link", "copies"])
@pytest.mark.parametrize("version", ["1.0", "2.0", "3.0"])
def test_a_solid_gets_the_meaning_of_its_boundary_surfaces(read, version, tie):
    own, holder, module = ("", "boundary", "con:") if version == "3.0" else ("bldg:", "bldg:boundedBy", "bldg:")
    shell = "".join(member(link if tie == "solid links" else text) for _, link, text in house_polygons("s"))
    solid = nest(
        f"{own}lod2Solid/gml:Solid/gml:exterior/gml:{'Shell' if version == '3.0' else 'CompositeSurface'}", shell
    )
    surfaces = "".join(
        nest(
            f"{holder}/{module}{SURFACES[kind]}",
            loose(link if tie == "surfaces link" else text, slot=f"{own}lod2MultiSurface"),
        )
        for kind, link, text in house_polygons("c" if tie == "copies" else "s")
    )
    model = read(document(building(solid + surfaces), version=version))
    (shape,) = model.features[0].shapes
    assert (shape.type, shape.lod, len(shape.points)) == ("Solid", "2", 10)
    assert [face.kind for face in shape.faces] == [face.kind for face in house().faces]
    assert [shape.surfaces[face.surface]["type"] for face in shape.faces] == [SURFACES[f.kind] for f in shape.faces]
    assert find_defects(pack([shape])) == [None] and volumes(pack([shape])) == pytest.approx([360])
    assert (model.crs, model.authority_order, model.skipped) == ("EPSG:7415", True, {})


@pytest.mark.parametrize(
    "points",
    [
        nest("gml:posList", TRIANGLE),
        nest("gml:posList", "0 0 0\n\t4e0 +0 0 <!-- x --> 0 3 0"),
        nest('gml:posList srsDimension="2"', "0 0 4 0 0 3 0 0"),
        nest("gml:posList", "0 3 0 0 4 0 0 3"),
        "".join(nest("gml:pos", each) for each in ("0 0 0", "4 0 0", "0 3 0", "0 0 0")),
        nest("gml:coordinates", "0,0,0 4,0,0 0,3,0 0,0,0"),
        nest('gml:coordinates cs=" " ts=";" decimal=","', "0 0 0;4,0 0 0;0 3 0;0 0 0"),
    ],
)
def test_every_spelling_of_a_ring(read, points):
    (shape,) = (
        read(document(building(loose(nest("gml:Polygon/gml:exterior/gml:LinearRing", points))))).features[0].shapes
    )
    assert len(shape.faces[0].rings[0]) == 3
    assert face_figures(pack([shape])).area == pytest.approx([6])


def test_parts_installations_openings_and_levels(read):
    window = nest(
        "bldg:opening/bldg:Window", loose(polygon("1 1 0 2 1 0 1 2 0 1 1 0", "w"), slot="bldg:lod3MultiSurface")
    )
    wall = nest("bldg:boundedBy/bldg:WallSurface", loose(polygon(), slot="bldg:lod3MultiSurface") + window)
    chimney = nest("bldg:outerBuildingInstallation/bldg:BuildingInstallation", loose("#p", slot="bldg:lod2Geometry"))
    part = nest('bldg:consistsOfBuildingPart/bldg:BuildingPart gml:id="part"', wall + chimney)
    (feature,) = read(document(building(loose(polygon(id="f"), slot="bldg:lod0FootPrint") + part))).features
    assert [(each.id, each.type, [shape.lod for shape in each.shapes]) for each in feature.walk()] == [
        ("b", "Building", ["0"]),
        ("part", "BuildingPart", ["3"]),
        ("part-1", "BuildingInstallation", ["2"]),
    ]
    (shape,) = feature.children[0].shapes
    assert [face.kind for face in shape.faces] == ["wall", "window"]
    assert shape.surfaces == ({"type": "WallSurface", "children": [1]}, {"type": "Window", "parent": 0})


def test_an_implicit_geometry_is_placed(read):
    implicit = nest("transformationMatrix", "0 -2 0 0 2 0 0 0 0 0 1 5 0 0 0 1")
    implicit += nest("relativeGMLGeometry", polygon()) + nest("referencePoint/gml:Point/gml:pos", "100 200 0")
    (feature,) = read(document(building(nest("bldg:lod2ImplicitRepresentation/ImplicitGeometry", implicit)))).features
    assert feature.shapes[0].points.tolist() == [[100, 200, 5], [100, 208, 5], [94, 200, 5]]


def test_attributes_and_addresses(read):
    content = nest("gml:name", "Town hall") + nest('gen:stringAttribute name="code"/gen:value', "007")
    content += nest('gen:genericAttributeSet name="set"/gen:intAttribute name="n"/gen:value', " 7 ")
    content += nest('gen:doubleAttribute name="d"/gen:value', "NaN")
    content += nest('gen:measureAttribute name="area"/gen:value uom="m2"', "1.5")
    content += nest("genericAttribute/gen:DoubleAttribute", nest("gen:name", "new") + nest("gen:value", "2.5"))
    content += nest("bldg:function", "1000") + nest("bldg:function", "2000") + nest("bldg:yearOfConstruction", "1901")
    content += nest('bldg:measuredHeight uom="urn:adv:uom:m"', "9.5") + nest("x:details/x:Details/x:zone", "A")
    street = nest("x:Thoroughfare", nest("x:ThoroughfareNumber", "1") + nest("x:ThoroughfareName", "Markt"))
    (feature,) = read(
        document(building(content + nest("bldg:address/Address/xalAddress/x:AddressDetails", street)))
    ).features
    assert feature.attributes == {
        "name": "Town hall",
        "code": "007",
        "set": {"n": 7},
        "d": "NaN",
        "area": {"value": 1.5, "uom": "m2"},
        "new": 2.5,
        "function": ["1000", "2000"],
        "yearOfConstruction": 1901,
        "measuredHeight": 9.5,
        "details": {"zone": "A"},
    }
    assert feature.extra == {"address": [{"thoroughfareNumber": "1", "thoroughfareName": "Markt"}]}


@pytest.mark.parametrize("version", ["2.0", "3.0"])
@pytest.mark.parametrize("first", [True, False])
def test_links_and_appearances_reach_across_the_file(read, monkeypatch, first, version):
    monkeypatch.setattr(reader, "CHUNK_BYTES", 1)
    monkeypatch.setattr(scanning, "_BLOCK_BYTES", 64)
    uv, holder = "0 0 1 0 0 1 0 0", "app:surfaceDataMember"
    target = nest('app:target uri="#p"/app:TexCoordList/app:textureCoordinates ring="#pr"', uv)
    if version == "3.0":
        rings = nest("app:textureCoordinates", uv) + nest("app:ring", "#pr")
        target = nest("app:target", "#p") + nest("app:textureParameterization/app:TexCoordList", rings)
        target, holder = nest("app:textureParameterization/app:TextureAssociation", target), "app:surfaceData"
    data = nest(f"{holder}/app:ParameterizedTexture", nest("app:imageURI", "t/a.png") + target)
    targets = nest("app:target", "#m") + nest("app:target", "#nowhere")
    data += nest(f"{holder}/app:X3DMaterial", nest("app:diffuseColor", "1 0 0") + targets)
    appearance = nest("app:appearanceMember/app:Appearance", nest("app:theme", "summer") + data)
    shared = nest('bldg:lod2MultiSurface/gml:OrientableSurface orientation="-"', '<gml:baseSurface xlink:href="#p"/>')
    members = [building(shared, "left"), building(loose(polygon()), "right")]
    model = read(document(*([appearance, *members] if first else [*members, appearance]), version=version))
    left, right = (feature.shapes[0] for feature in model.features)
    assert face_figures(pack([left, right])).normal[:, 2].tolist() == [-1, 1]
    for shape in (left, right):
        (finish,) = shape.faces[0].finishes
        assert (finish.theme, finish.image.name, finish.image.data) == ("summer", "t/a.png", None)
        assert np.array_equal(finish.uv[0], shape.points[list(shape.faces[0].rings[0]), :2] / (4, 3))
    assert right.faces[0].finishes[0].material["diffuseColor"] == [1, 0, 0]
    assert model.skipped == {"material or texture for a surface that is not in the file": 1}


def test_what_is_skipped_is_counted(read):
    curve = nest("bldg:lod2TerrainIntersection/gml:MultiCurve/gml:curveMember/gml:LineString/gml:posList", TRIANGLE)
    content = loose(polygon(), "#absent", "other.gml#p", "<gml:Sphere/>") + curve + nest("x:panel", polygon(id="q"))
    assert read(document(building(content), *[nest("cityObjectMember/x:Pipe")] * 2)).skipped == {
        "x:Pipe": 2,
        "bldg:lod2TerrainIntersection": 1,
        "x:panel": 1,
        "gml:Sphere": 1,
        "xlink to an id that is not in the file": 1,
        "xlink to another file": 1,
    }


def doubling_links():
    steps = (nest(f'gml:CompositeSurface gml:id="c{n}"', member(f"#c{n + 1}") * 2) for n in range(40))
    return loose(*steps, polygon(id="c40"))


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (loose(polygon("0 0 0 4,5 0 0")), "'4,5', which is not a number"),
        (loose(polygon("0 0 0 4 0")), "5 numbers"),
        (loose("#m"), "run in a circle"),
        (doubling_links(), "xlinks expand"),
        (nest("/".join(["bldg:consistsOfBuildingPart/bldg:BuildingPart"] * 40)), "nested more than 32"),
        (loose(*(polygon().replace("gml:id", f'srsName="EPSG:{code}" gml:id', 1) for code in (28992, 4326))), "mixes"),
    ],
    ids=["comma", "count", "circle", "doubling", "nesting", "systems"],
)
def test_a_bad_feature_fails_alone(read, content, reason):
    model = read(document(building(content, "bad"), building(loose(polygon()), "good")))
    assert [feature.id for feature in model.features] == ["good"]
    assert model.failures[0].place == "bad (line 3)" and reason in model.failures[0].reason


def test_entities_are_refused(read, tmp_path):
    (tmp_path / "note.txt").write_text("private")
    for declaration in (
        f'[<!ENTITY e SYSTEM "{(tmp_path / "note.txt").as_uri()}">]',
        '[<!ENTITY e "x">]',
        'SYSTEM "note.txt"',
    ):
        with pytest.raises(InputError, match="entities are never resolved"):
            read(document(building(nest("gml:name", "&e;")), head=f"<!DOCTYPE CityModel {declaration}>"))


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        (document(building(loose(polygon())))[:-30], InputError, "m.gml line 3: not well-formed"),
        (document(building(nest("/".join(["x:a"] * 300)))), LimitError, "256 levels"),
        (document(nest("cityObjectMember/x:Pipe")), EmptyModelError, "it has 1 x:Pipe"),
        (document(), EmptyModelError, "no city objects"),
        ("<kml><Document/></kml>", EmptyModelError, "its root element is kml"),
    ],
    ids=["cut short", "deep", "other objects", "empty", "other XML"],
)
def test_a_file_of_no_use_says_why(read, text, error, message):
    with pytest.raises(error, match=message):
        read(text)


def test_an_oversized_member_is_refused(read, monkeypatch):
    monkeypatch.setattr(scanning, "MAX_MEMBER_BYTES", 1 << 20)
    with pytest.raises(LimitError, match="larger than 1 MB"):
        read(document(building(nest("gml:name", "a") * 100_000)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "windows-1252"])
def test_encodings(read, encoding):
    head = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?>'
    assert read(document(building(nest("gml:name", "Zürich")), head=head), encoding).features[0].attributes == {
        "name": "Zürich"
    }


def test_a_building_without_an_id_gets_the_same_one_each_time(read):
    text = document(*(nest("cityObjectMember/bldg:Building/gml:name", name) for name in "ab"))
    ids = [feature.id for feature in read(text).features]
    assert len(set(ids)) == 2 and ids == [feature.id for feature in read(text).features]


def test_a_texture_outside_the_folder_is_not_stored(cli, tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n")
    target = nest('app:target uri="#p"/app:TexCoordList/app:textureCoordinates ring="#pr"', "0 0 1 0 0 1 0 0")
    texture = nest("app:surfaceDataMember/app:ParameterizedTexture", nest("app:imageURI", "../a.png") + target)
    content = nest("app:appearance/app:Appearance", texture) + loose(polygon())
    (tmp_path / "model" / "m.gml").write_text(document(building(content)))
    report = cli("import", tmp_path / "model" / "m.gml", "--json").stdout
    assert "outside the model's folder" in report and '"images":0' in report.replace(" ", "")


@pytest.mark.parametrize(
    "name",
    [
        "DenHaag_01.xml.gz",
        "lyon_opera_citygml3.gml",
        "nrw_essen.gml",
        "nyc_building-test.gml",
        "plateau_53392642_bldg_6697_op2.gml",
        "rotterdam_lod1_lod2_10.gml",
        "zurich-lod2-citygml1.xml",
    ],
)
def test_real_files_keep_every_building_and_polygon(shared, name):
    path = shared / "data" / "citygml" / name
    text = gzip.decompress(path.read_bytes()) if name.endswith(".gz") else path.read_bytes()
    model = read_file(path)
    shapes = [shape for feature in model.features for each in feature.walk() for shape in each.shapes]
    faces = [face for shape in shapes for face in shape.faces]
    buildings = Counter(feature.type for feature in model.features)["Building"]
    assert not model.failures
    assert buildings == text.count(b"</bldg:Building>")
    assert len(faces) == text.count(b"</gml:Polygon>") + text.count(b"</gml:Triangle>")
    assert sum(bool(each.image) for face in faces for each in face.finishes) == text.count(b"</app:TexCoordList>")
    if name.startswith("DenHaag"):
        assert (buildings, sum(face.kind == "roof" for face in faces)) == (844, 3004)
