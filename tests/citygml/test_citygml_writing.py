import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lxml import etree

from citydb.formats.citygml.classes import FEATURES, PARTS
from citydb.formats.citygml.ids import gml_id, original_id
from citydb.formats.citygml.writer import write_citygml
from citydb.formats.streams import Target
from citydb.geometry.crs import any_frame
from citydb.geometry.packed import pack
from citydb.geometry.validity import find_defects
from citydb.model import SURFACE_TYPES, Entity
from tests.bodies import METRES, box, combined, house, placed, surface, terrain, turned, volumes
from tests.model_files import HOSTILE, read_file, small_model


@pytest.fixture
def written(tmp_path):
    def run(features, frame=METRES):
        notes = write_citygml(tmp_path / "m.gml", iter(features), Target(frame))
        return read_file(tmp_path / "m.gml"), " | ".join(notes)

    return run


def content(entity):
    """All that a shape says, however its points are numbered."""
    faces = [
        (shape.type, shape.lod, face.kind, face.solid, face.shell, [shape.points[list(r)].tolist() for r in face.rings])
        for shape in entity.shapes
        for face in shape.faces
    ]
    looks = [
        (each.theme, each.material, each.image and each.image.name, each.uv)
        for shape in entity.shapes
        for face in shape.faces
        for each in face.finishes
    ]
    return entity.id, entity.type, entity.attributes, entity.extra, faces, looks, list(map(content, entity.children))


def detailed():
    address = {"country": "NL", "locality": "Delft", "thoroughfareName": "Markt", "postcode": "2611", "floor": "2"}
    address["location"] = {"type": "MultiPoint", "lod": "1", "coordinates": [[1.0, 2.0, 3.0]]}
    attributes = {"function": ["a", "b"], "yearOfConstruction": "about 1900", "measuredHeight": 6.5, "name": " x "}
    attributes |= {"creationDate": "2020-02-30", "area": {"value": 2.5, "uom": "m2"}, HOSTILE: "\r"}
    attributes["externalReference"] = {"informationSystem": "urn:a", "externalObject": {"name": "7"}}
    hollow = combined("Solid", (box(), 0, 0), (turned(box(1, 1, 2, 2, 1, 2)), 0, 1))
    stacked = replace(combined("CompositeSolid", (box(), 0, 0), (box(4, 0, 8, 5), 1, 0)), lod="3")
    return Entity("0363", attributes=attributes, shapes=(hollow, stacked), extra={"address": [address]})


def test_a_model_comes_back_as_it_was(written):
    features = [*small_model(), detailed(), Entity("g", "CityObjectGroup", extra={"children": ["0363", "house"]})]
    model, notes = written(features)
    assert list(map(content, model.features)) == list(map(content, features))
    assert (notes, model.skipped, model.crs) == ("", {}, "urn:ogc:def:crs:EPSG::7415")


def test_the_file_is_plain_citygml_to_another_reader(written, tmp_path):
    written(small_model())
    root = etree.parse(tmp_path / "m.gml").getroot()
    assert root.tag == "{http://www.opengis.net/citygml/2.0}CityModel"
    assert [each.text for each in root.find("*/{*}Envelope")] == ["85000.0 447000.0 0.0", "85032.0 447025.0 6.0"]
    ids = root.xpath("//@gml:id", namespaces=root.nsmap)
    links = root.xpath("//@xlink:href", namespaces=root.nsmap)
    assert len(ids) == len(set(ids)) and len(links) == 17 and {link[1:] for link in links} <= set(ids)
    assert len(root.findall(".//{http://www.opengis.net/citygml/building/2.0}RoofSurface")) == 3


def test_axes_follow_the_authority(written):
    line = surface([[(139.123456789, 35.5, 3), (139.2, 35.6, 4)]], type="MultiLineString")
    model, _ = written([Entity("l", "GenericCityObject", shapes=(line,))], any_frame("EPSG:6697"))
    assert model.features[0].shapes[0].points[0].tolist() == [35.5, 139.123456789, 3]


def test_separate_solids_become_parts_and_stay_valid(written):
    solids = combined("MultiSolid", (house(), 0, 0), (box(20, 0, 24, 5), 1, 0))
    model, notes = written([Entity("b", shapes=(placed(solids, 33),))])
    packed = pack([part.shapes[0] for part in model.features[0].children])
    assert find_defects(packed) == [None, None] and volumes(packed) == pytest.approx([360, 60], rel=1e-3)
    assert "a part for each" in notes


def test_what_does_not_fit_is_said(written):
    levels = tuple(replace(house(), lod=lod) for lod in ("1.2", "1.3"))
    storey = Entity("s", "BuildingStorey", shapes=(house(),))
    model, notes = written(
        [Entity("b", attributes={"none": None, "bell": "\a", "t": True}, shapes=levels, children=(storey,))]
    )
    for words in ("1 geometries of level 1.2", "faces lose their kind", "without a value", "U+FFFD", "true or false"):
        assert words in notes
    assert model.features[1].attributes == {"objectType": "BuildingStorey", "parentId": "b"}


@settings(derandomize=True, deadline=None, database=None)
@given(st.text(min_size=1) | st.sampled_from(["citydb.", "citydb.1", "citydb..p1", ".31."]))
def test_any_id_becomes_a_name_and_comes_back(id):
    etree.Element(gml_id(id))
    assert original_id(gml_id(id)) == id


def every_combination():
    rng = np.random.default_rng(8)
    kinds = [*SURFACE_TYPES, "unknown"]
    wires = [surface([[(0, 0), (1, 1)]], type="MultiLineString"), surface([[(0, 0)]], type="MultiPoint")]
    forms = [house(), replace(house(), type="MultiSurface"), terrain(1), *wires]
    forms.append(combined("MultiSolid", (box(), 0, 0), (box(9, 0, 12, 5), 1, 0)))

    def entity(name, entity_type, depth):
        shapes = []
        for form in (forms[number] for number in rng.integers(len(forms), size=rng.integers(4))):
            faces = tuple(face._replace(kind=str(rng.choice(kinds))) for face in form.faces)
            shapes.append(replace(form, lod=str(rng.choice(["0", "1", "2", "2.2", "3", "4"])), faces=faces))
        related = [each for each in PARTS if each[:4] == entity_type[:4]] or ["BuildingPart"]
        parts = tuple(entity(f"{name}-{n}", str(rng.choice(related)), depth + 1) for n in range(2 - depth))
        return replace(detailed(), id=name, type=entity_type, shapes=tuple(shapes), children=parts)

    return [entity(f"f{n}", each, 0) for n, each in enumerate([*FEATURES, "Waterway", "+Noise"] * 3)]


def test_every_class_with_every_geometry_can_be_read_again(written):
    features = every_combination()
    model, _ = written(features)
    assert not model.failures and not model.skipped
    assert {each.id for f in model.features for each in f.walk()} >= {each.id for f in features for each in f.walk()}


@pytest.mark.skipif("CITYGML_SCHEMAS" not in os.environ, reason="needs the folder of OGC's CityGML 2.0 schemas")
def test_the_schemas_accept_every_class_with_every_geometry(written, tmp_path):
    imports = "".join(
        f'<import namespace="{etree.parse(path).getroot().get("targetNamespace")}" schemaLocation="{path}"/>'
        for path in Path(os.environ["CITYGML_SCHEMAS"]).resolve().glob("*.xsd")
    )
    schema = etree.XMLSchema(etree.fromstring(f'<schema xmlns="http://www.w3.org/2001/XMLSchema">{imports}</schema>'))
    written([*small_model(), *every_combination()])
    schema.assertValid(etree.parse(tmp_path / "m.gml"))


def test_through_the_database_and_back(cli, sql, tmp_path):
    write_citygml(tmp_path / "in.gml", small_model(), Target(METRES))
    cli("import", tmp_path / "in.gml")
    assert sql("select round(volume) from city.building order by 1") == [(360,), (640,)]
    cli("export", tmp_path / "out.gml", "--crs", "EPSG:4979")
    cli("import", tmp_path / "out.gml")
    assert sql("select round(volume), defect from city.building order by 1") == [(360, None), (640, None)]
