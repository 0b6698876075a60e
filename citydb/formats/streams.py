"""What every reader and writer of finished models has in common. Both stream: neither holds the whole city.

A reader is `read(source) -> Iterator[Chunk]`. It raises InputError, naming `source.name`, only where the file as a
whole is of no use; one bad feature is a `Failure`. A writer is `write(path, features, target) -> notes`.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple, Protocol, TypeAlias

from citydb.errors import InputError
from citydb.model import Entity, Frame, Image, Json

MAX_PART_DEPTH = 32


class EmptyModelError(InputError):
    """A file holds no features. Where it was merely found in a folder or an archive, it is passed over."""


class Source(Protocol):
    """One model file, on disk or in an archive."""

    @property
    def name(self) -> str:
        """What messages call it."""

    def open(self) -> AbstractContextManager[IO[bytes]]:
        """Its bytes, unpacked. Read them forwards only; open it again for another pass."""

    def scratch(self) -> Path:
        """A folder for temporary files, which lasts until the file's last chunk has been decoded."""


class Failure(NamedTuple):
    """A feature that cannot be read or stored."""

    place: str
    """Its id, or else its line."""
    reason: str


@dataclass(slots=True)
class Batch:
    """Some features of a file, with coordinates, axis order and units as the file has them.

    An `Image` carries only the name that the file gives it, and no data: the importer fetches that, or refuses to.
    """

    features: list[Entity] = field(default_factory=list)
    crs: str | None = None
    """As the file spells it."""
    authority_order: bool = False
    """Whether the format wants axes in the authority's order (GML does), so that latitude may come first."""
    failures: list[Failure] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    """What the file holds that is not kept, by name: `{"tran:Road": 12}`."""
    notes: list[str] = field(default_factory=list)
    header: Json = field(default_factory=dict)
    """CityJSON's members that belong to the whole file, such as `extensions`."""

    def decode(self) -> "Batch":
        """A batch is a chunk with nothing left to do."""
        return self


class Chunk(Protocol):
    """A few hundred features, or about a megabyte, of a file. It is pickled to a worker process, which decodes it.

    A reader that leaves the features as text until then keeps every core busy; a simple one yields a `Batch`.
    """

    def decode(self) -> Batch:
        """The features."""


@dataclass(frozen=True, slots=True)
class Target:
    """What a writer is told beside the features, which come in `frame`, easting or longitude first."""

    frame: Frame
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Whole numbers near the features, for formats that store offsets."""
    image_path: Callable[[Image], str] = lambda image: image.name
    """Saves an image beside the output, if it is not there yet, and gives the relative path to refer to it by."""
    header: Json = field(default_factory=dict)
    """As `Batch.header`, from all the files that were imported."""


Reader: TypeAlias = Callable[[Source], Iterator[Chunk]]

Writer: TypeAlias = Callable[[Path, Iterable[Entity], Target], list[str]]
"""Writes straight to the path, going through the features once, and rounds to `frame.decimals`. The caller makes that
atomic, and moves other files left in the same folder (an OBJ's .mtl) with it. Returns notes on what was left out."""
