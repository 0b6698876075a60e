"""Reading CityGML 1.0, 2.0 and 3.0. One pass puts the members aside as text; workers then decode them in chunks."""

import hashlib
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain

from lxml import etree

from citydb.errors import InputError
from citydb.formats.citygml.appearance import Paint, Painting, read_paints
from citydb.formats.citygml.elements import HREF, SAFE_PARSING, Element, id_of, label_of, name_of
from citydb.formats.citygml.features import OBJECT_TYPES, FeatureReader
from citydb.formats.citygml.gml import Scope
from citydb.formats.citygml.scanning import SURFACE_DATA, WRAPPERS, top_elements
from citydb.formats.citygml.spool import Spool
from citydb.formats.streams import Batch, Chunk, EmptyModelError, Failure, Source

CHUNK_BYTES = 3 << 20
_PLACED_SHARE = 4
"""A placed template counts with this part of its text, which is parsed only once for a chunk."""

_SYSTEM = re.compile(rb' srsName="([^"]+)"')


@dataclass(frozen=True, slots=True)
class _Member:
    line: int
    text: bytes
    paints: list[Paint]


@dataclass(slots=True)
class _Members:
    """Members in one coordinate system, with the members that they link into."""

    crs: str | None
    own: list[_Member] = field(default_factory=list)
    linked: dict[int, _Member] = field(default_factory=dict)

    def decode(self) -> Batch:
        batch, notes = Batch(crs=self.crs, authority_order=True), dict[str, None]()
        parser = etree.XMLParser(**SAFE_PARSING)
        others = Scope([etree.fromstring(each.text, parser) for each in self.linked.values()], None, Counter(), {})
        others_size = sum(len(each.text) for each in self.linked.values())
        borrowed: dict[str, list[Paint]] = {}
        for paint in chain(_paints(others), *(each.paints for each in self.linked.values())):
            borrowed.setdefault(paint.target, []).append(paint)
        for member in self.own:
            root = etree.fromstring(member.text, parser)
            scope = Scope([root], self.crs, batch.skipped, notes)
            scope.allow(len(member.text) + others_size, others)
            stand_in = "" if id_of(root) else f"{name_of(root)}-{hashlib.sha256(member.text).hexdigest()[:16]}"
            try:
                painting = Painting(scope, chain(_borrowed(root, others, borrowed), member.paints, _paints(scope)))
                batch.features.append(FeatureReader(scope, painting).entity(root, stand_in))
            except InputError as error:
                place = f"line {member.line}" if stand_in else f"{id_of(root)} (line {member.line})"
                batch.failures.append(Failure(place, str(error)))
        batch.notes += notes
        return batch


def read_citygml(source: Source) -> Iterator[Chunk]:
    """The city objects of a CityGML file, or of a WFS response that holds them."""
    with tempfile.TemporaryFile(dir=source.scratch()) as file:
        spool, skipped = Spool(file), Counter[str]()
        lines, model_crs = _put_aside(source, spool, skipped)
        if not len(spool):
            found = ", ".join(f"{count:,} {name}" for name, count in skipped.most_common(8))
            raise EmptyModelError(
                f"{source.name} has no city objects that can be read" + (found and f"; it has {found}")
            )
        spool.finish()
        chunk, size = _Members(model_crs), 0
        for number, line in enumerate(lines):
            text = spool.member(number)
            named = _SYSTEM.search(text)
            crs = named[1].decode().replace("&amp;", "&") if named else model_crs or chunk.crs
            if crs != chunk.crs or size > CHUNK_BYTES:
                if chunk.own:
                    yield chunk
                chunk, size = _Members(crs), 0
            chunk.own.append(_Member(line, text, list(spool.paints(text))))
            size += len(text)
            for other in spool.links(text):
                if other not in chunk.linked:
                    linked = spool.member(other)
                    chunk.linked[other] = _Member(lines[other], linked, list(spool.paints(linked)))
                # A tree of a few lines is as much work as the template that it places.
                size += len(chunk.linked[other].text) * (b"ImplicitGeometry" in text) // _PLACED_SHARE
        yield chunk
        skipped["material or texture for a surface that is not in the file"] += spool.unused_paints()
        yield Batch(skipped=+skipped)


def _put_aside(source: Source, spool: Spool, skipped: Counter[str]) -> tuple[list[int], str | None]:
    """Fill the spool. Returns the line of each member, and the system that the model names."""
    lines, crs = [], None
    for top in top_elements(source):
        for element in _unwrapped(top, skipped):
            name = name_of(element)
            if name in OBJECT_TYPES and "citygml" in element.tag.lower():
                lines.append(int(str(element.sourceline or 0)))
                spool.add_member(etree.tostring(element, encoding="utf-8", with_tail=False))
            elif name in ("appearanceMember", "appearance", "Appearance", *SURFACE_DATA):
                spool.add_paints(_paints(Scope([element], None, skipped, {})))
            elif name == "boundedBy":
                crs = crs or next((each.get("srsName") for each in element), None)
            elif name not in ("name", "description", "lod"):
                skipped[label_of(element)] += 1
            # Else lxml moves it out of its wrapper when that is emptied, which takes the square of its size.
            element.clear()
    return lines, crs


def _unwrapped(element: Element, skipped: Counter[str]) -> Iterator[Element]:
    if name_of(element) not in WRAPPERS:
        yield element
    elif element.get(HREF) and not len(element):
        skipped[f"{label_of(element)} that is only an xlink"] += 1
    else:
        for child in element:
            yield from _unwrapped(child, skipped)


def _paints(scope: Scope) -> Iterator[Paint]:
    for root in scope.roots:
        for holder in root.iter(*("{*}" + name for name in SURFACE_DATA)):
            appearance = holder.getparent()
            for data in scope.values(holder):
                yield from read_paints(data, holder if appearance is None else appearance, scope.skipped)


def _borrowed(root: Element, others: Scope, paints: dict[str, list[Paint]]) -> Iterator[Paint]:
    """The paints on the geometry that a member takes from others."""
    if paints:
        for link in {each.get(HREF, "") for each in root.iter()}:
            if (target := others.find(link.strip().lstrip("#"))) is not None:
                yield from (paint for each in target.iter() for paint in paints.get(id_of(each) or "", ()))
