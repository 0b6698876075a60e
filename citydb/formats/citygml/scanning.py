"""One pass through a CityGML file, holding only the member that is being read."""

import re
from collections import deque
from collections.abc import Iterator
from typing import IO

from lxml import etree

from citydb.errors import InputError, LimitError
from citydb.formats.citygml.elements import SAFE_PARSING, Element, label_of, name_of
from citydb.formats.streams import EmptyModelError, Source

MAX_MEMBER_BYTES = 256 << 20

_COLLECTIONS = frozenset({"CityModel", "FeatureCollection"})
_MEMBERS = frozenset({"cityObjectMember", "featureMember", "featureMembers", "member", "reliefComponent"})
WRAPPERS = _COLLECTIONS | _MEMBERS | {"ReliefFeature"}
"""What only holds the city objects."""
_APPEARANCES = frozenset({"appearanceMember", "Appearance"})
SURFACE_DATA = ("surfaceDataMember", "surfaceData")

_BLOCK_BYTES, _TAG_BYTES = 1 << 18, 256
_LONG_BYTES = 4 << 20
"""The end of a member that is longer than this is looked for before any more of it is parsed."""


def top_elements(source: Source) -> Iterator[Element]:
    """Each child of the model's root, once it is complete; it is emptied when the next is asked for.

    One child can be as large as the file: an appearance, or the `featureMembers` of a WFS. So whatever is complete
    within such a child comes by itself first.
    """
    try:
        with source.open() as file:
            tag = _root_tag(file, source.name)
        with source.open() as file:
            yield from _children(file, tag, source.name)
    except etree.XMLSyntaxError as error:
        reason = str(error.msg).partition(", line ")[0].strip()
        if "XML_PARSE_HUGE" in reason or "huge text" in reason or "mplification" in reason:
            raise LimitError(
                f"{source.name} line {error.lineno}: XML is read up to 256 levels of nesting and 10 MB in one text,"
                " and without entities"
            ) from None
        hint = "; its first line must name the encoding that it is saved in" if "ncod" in reason else ""
        raise InputError(f"{source.name} line {error.lineno}: not well-formed XML: {reason}{hint}") from None


def _blocks(file: IO[bytes], size: int) -> Iterator[bytes]:
    block = file.read(size).lstrip(b" \t\r\n")  # XML allows nothing before its declaration; editors leave lines there.
    while block:
        yield block
        block = file.read(size)


def _root_tag(file: IO[bytes], name: str) -> str:
    parser = etree.XMLPullParser(events=("start",), **SAFE_PARSING)
    for block in _blocks(file, 256):
        try:
            parser.feed(block)
        except etree.XMLSyntaxError:
            # What is wrong after the root's start is for the real pass to say.
            if (root := _started(parser)) is None:
                raise
        else:
            root = _started(parser)
        if root is not None:
            if getattr(root.getroottree().docinfo, "doctype", ""):
                raise InputError(f"{name} has a DOCTYPE, and XML entities are never resolved: save it without one")
            if name_of(root) not in _COLLECTIONS and "citygml" not in root.tag.lower():
                raise EmptyModelError(f"{name} is XML, but not CityGML: its root element is {label_of(root)}")
            return root.tag
    raise EmptyModelError(f"{name} holds no XML element")


def _started(parser: etree.XMLPullParser) -> Element | None:
    found = [value for _, value in parser.read_events() if isinstance(value, Element)]
    return found[0] if found else None


def _children(file: IO[bytes], tag: str, name: str) -> Iterator[Element]:
    parser = etree.XMLPullParser(events=("start",), tag=tag, **SAFE_PARSING)
    blocks, ahead = _blocks(file, _BLOCK_BYTES), deque[bytes]()
    root, held = None, 0
    while block := ahead.popleft() if ahead else next(blocks, b""):
        parser.feed(block)
        started = _started(parser)
        root = started if root is None else root
        held += len(block)
        if root is not None:
            finished, unfinished = _progress(root) if name_of(root) in _COLLECTIONS else ([], root)
            for element in finished:
                held = 0
                yield element
                element.clear()
                if (parent := element.getparent()) is not None:
                    parent.remove(element)
            if held - len(block) <= _LONG_BYTES < held and not ahead:
                ahead += _rest_of(unfinished, block, blocks, held, name)
        _check_size(held, name)
    root = parser.close()
    yield from root if name_of(root) in _COLLECTIONS else [root]


def _progress(root: Element) -> tuple[list[Element], Element]:
    """The elements that the parser has left behind, which are all but the last at their level; and the one it is in."""
    finished, holder = list[Element](), root
    while name_of(holder) in WRAPPERS | _APPEARANCES and len(holder):
        *before, last = holder
        # An appearance keeps its theme.
        finished += (each for each in before if name_of(holder) in WRAPPERS or name_of(each) in SURFACE_DATA)
        holder = last
    return finished, holder


def _rest_of(member: Element, block: bytes, blocks: Iterator[bytes], held: int, name: str) -> Iterator[bytes]:
    """The blocks up to where a long member may end. As text they take a tenth of the memory that its tree would."""
    # It may have ended already, in which case the next one's start is as good.
    ends = [re.compile(re.escape(each.encode()) + rb"\s*>") for each in (name_of(member), "cityObjectMember")]
    text = block.replace(b"\0", b"")  # of UTF-16
    while not any(end.search(text) for end in ends) and (block := next(blocks, b"")):
        held, text = held + len(block), text[-_TAG_BYTES:] + block.replace(b"\0", b"")
        _check_size(held, name)
        yield block


def _check_size(held: int, name: str) -> None:
    if held > MAX_MEMBER_BYTES:
        raise LimitError(f"{name}: one of its members is larger than {MAX_MEMBER_BYTES >> 20} MB")
