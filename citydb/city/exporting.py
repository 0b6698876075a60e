"""Writing the city, or a part of it, to a file. One snapshot is read a batch at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from io import BytesIO
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from citydb.city.garbage import uncollected
from citydb.city.parallel import map_batches
from citydb.errors import CRSError, InputError, NotFoundError, OutputError
from citydb.formats.cityjson.header import merge_headers
from citydb.formats.cityjson.writer import Prepared, prepare, write_prepared
from citydb.formats.images import ImageFolder
from citydb.formats.models import CITYJSON, CITYJSONSEQ, GEOPACKAGE, GLB, Format, format_of
from citydb.formats.output import replacing
from citydb.formats.streams import Target
from citydb.geometry.moving import all_points, moved
from citydb.model import Entity, Frame
from citydb.store import attachments, reading
from citydb.store.database import Connection, Database
from citydb.store.selection import Selection, select_features

if TYPE_CHECKING:
    from citydb.geometry.crs import Reprojection

BATCH_FEATURES = 150
LEAST_PARALLEL_BATCHES = 12
"""A worker takes as long to start as about half of these take to write."""

Progress = Callable[[int, int | None], None]


@dataclass(slots=True)
class ExportReport:
    """What an export wrote."""

    path: str
    format: str
    crs: str
    features: int = 0
    images: int = 0
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class _Conversion:
    """From stored rows to the features that are written. Workers get a copy."""

    source: Frame
    target: Frame
    lod: str | None

    def __call__(self, rows: reading.Rows) -> tuple[list[Entity], list[str]]:
        features = list(reading.features_of(rows).values())
        if self.lod is not None:
            features = [kept for feature in features if (kept := _feature_at(feature, self.lod))]
        if self.source == self.target:
            return features, []
        reprojection = _reprojection(self.source.crs, self.target.crs)
        features = moved(features, reprojection, 1 / self.source.scale)
        if not np.isfinite(all_points(features)).all():
            raise CRSError(f"some of the features lie where {self.target.name} has no coordinates")
        return features, list(reprojection.notes)


class _NeedsFinerGrid(Exception):
    """A solid cannot stay valid on the file's grid, which CityJSON has only one of."""

    def __init__(self, finer: int) -> None:
        self.finer = finer


def export_model(
    database: Database,
    path: Path,
    selection: Selection | None = None,
    *,
    lod: str | None = None,
    crs: str | None = None,
    progress: Progress = lambda done, total: None,
) -> ExportReport:
    """Write the chosen features in the format that the name ends in. Any file of that name stays until all is well."""
    model_format, frame = format_of(path), database.project.frame
    conversion = _Conversion(frame, _output_frame(frame, crs, model_format), lod)
    if path.is_dir():
        raise OutputError(f"cannot write {path}: it is a folder")
    report = ExportReport(str(path), model_format.name, conversion.target.crs)
    with database.read() as connection, replacing(path) as draft:
        export = _Export(connection, select_features(connection, selection or Selection()), conversion, progress)
        images = ImageFolder(draft.parent, path.parent, partial(attachments.read_image, connection))
        target = replace(export.target(), image_path=images.path)
        if model_format in (CITYJSON, CITYJSONSEQ):
            with draft.open("wb") as file:
                notes = export.write_cityjson(file, target, model_format is CITYJSONSEQ, draft.parent)
        elif model_format is GLB:
            from citydb.city.tiling import stored_properties
            from citydb.formats.glb import write_glb

            stored, load = partial(stored_properties, connection), partial(attachments.read_image, connection)
            notes = write_glb(draft, export.features(), target, stored, load)
        else:
            notes = model_format.writer(draft, export.features(), target)
        for beside in sorted(file for file in draft.parent.rglob("*") if file.is_file() and file != draft):
            final = path.parent / beside.relative_to(draft.parent)
            final.parent.mkdir(parents=True, exist_ok=True)
            beside.replace(final)
    if model_format is GEOPACKAGE:
        # A GIS that has the old file open keeps a journal beside it, which SQLite would apply to the new one.
        for ending in ("-wal", "-shm", "-journal"):
            with suppress(OSError):
                path.with_name(path.name + ending).unlink()
    report.features, report.images, report.warnings = export.count, len(images), [*export.notes, *notes]
    if images.missing:
        report.warnings.append(f"{len(images.missing):,} images are named but not written, as they were never imported")
    if not export.count:
        report.warnings.append("the file has no features, as " + ("none was chosen" if selection else "there are none"))
    return report


def feature_cityjson(database: Database, feature_id: str) -> bytes:
    """One feature as a CityJSON document."""
    frame = database.project.frame
    with database.read() as connection:
        fids = select_features(connection, Selection(ids=(feature_id,)))
        if not fids:
            raise NotFoundError(f"no feature has the id {feature_id!r}")
        return features_cityjson(connection, frame, fids)


def features_cityjson(connection: Connection, frame: Frame, fids: Sequence[int]) -> bytes:
    """Some features as a CityJSON document, made in this process. Textures are named as their source named them."""
    file = BytesIO()
    export = _Export(connection, fids, _Conversion(frame, frame, None), lambda done, total: None)
    export.write_cityjson(file, export.target(), False, None)
    return file.getvalue()


class _Export:
    """The chosen features of one snapshot."""

    def __init__(
        self, connection: Connection, fids: Sequence[int], conversion: _Conversion, progress: Progress
    ) -> None:
        self._connection, self._fids, self._conversion, self._progress = connection, fids, conversion, progress
        self._renamed: Mapping[int, str] = reading.distinct_ids(connection, fids)
        self.count = 0
        self.notes: dict[str, None] = {}
        if conversion.lod is not None and fids:
            present = reading.levels_of_detail(connection, fids)
            if not any(_is_level(level, conversion.lod) for level in present):
                raise InputError(f"nothing is in level of detail {conversion.lod}; there is: {', '.join(present)}")

    def target(self) -> Target:
        source, frame = self._conversion.source, self._conversion.target
        origin = reading.middle(self._connection, self._fids)
        if frame != source:
            origin = np.nan_to_num(_reprojection(source.crs, frame.crs)(origin[None])[0], posinf=0, neginf=0)
        x, y, z = np.floor(origin).tolist()
        return Target(frame, (x, y, z), header=merge_headers(attachments.read_headers(self._connection)))

    def features(self) -> Iterator[Entity]:
        for features, notes in map(self._conversion, self._rows()):
            self.count += len(features)
            self.notes |= dict.fromkeys(notes)
            yield from features

    def write_cityjson(self, file: IO[bytes], target: Target, sequence: bool, scratch: Path | None) -> list[str]:
        """Without a `scratch` folder, all stays in the memory of this process."""
        finer = 0
        while True:
            try:
                batches = self._prepared(target, finer, parallel=scratch is not None)
                return write_prepared(file, batches, target, sequence=sequence, scratch=scratch, finer=finer)
            except _NeedsFinerGrid as need:
                finer, self.count = need.finer, 0

    def _prepared(self, target: Target, finer: int, *, parallel: bool) -> Iterator[Prepared]:
        work = partial(_prepare, self._conversion, target.origin, finer)
        rows = self._rows()
        for prepared, notes in map_batches(work, rows, least=LEAST_PARALLEL_BATCHES) if parallel else map(work, rows):
            if prepared.finer > finer:
                raise _NeedsFinerGrid(prepared.finer)
            self.count += len(prepared.pieces) + len(prepared.linked)
            self.notes |= dict.fromkeys(notes)
            yield prepared

    def _rows(self) -> Iterator[reading.Rows]:
        for start in range(0, len(self._fids), BATCH_FEATURES):
            self._progress(start, len(self._fids))
            yield reading.fetch_rows(
                self._connection, self._fids[start : start + BATCH_FEATURES], renamed=self._renamed
            )


@uncollected()
def _prepare(
    conversion: _Conversion, origin: Sequence[float], finer: int, rows: reading.Rows
) -> tuple[Prepared, list[str]]:
    features, notes = conversion(rows)
    return prepare(features, conversion.target, origin, finer), notes


def _output_frame(frame: Frame, crs: str | None, model_format: Format) -> Frame:
    if crs is None:
        return frame
    from citydb.geometry.crs import any_frame, parse_crs

    if parse_crs(crs).is_geographic and not model_format.takes_degrees:
        raise CRSError(f"{model_format.name} needs a system in metres or feet, and {crs} measures in degrees")
    return any_frame(crs)


@lru_cache(maxsize=1)
def _reprojection(source: str, target: str) -> "Reprojection":
    from citydb.geometry.crs import Reprojection

    return Reprojection(source, target)


def _is_level(level: str, wanted: str) -> bool:
    """`2` stands for 2.0 to 2.3 as well; `2.0` also for a plain 2."""
    return wanted in (level, level.partition(".")[0], f"{level}.0")


def _feature_at(feature: Entity, lod: str) -> Entity | None:
    """The feature with only the best geometry of that level in each part; None if that leaves it without any."""

    def reduced(entity: Entity) -> Entity:
        best = max((shape.lod for shape in entity.shapes if _is_level(shape.lod, lod)), default=None)
        shapes = tuple(shape for shape in entity.shapes if shape.lod == best)
        return replace(entity, shapes=shapes, children=tuple(map(reduced, entity.children)))

    kept = reduced(feature)
    lost_all = any(entity.shapes for entity in feature.walk()) and not any(entity.shapes for entity in kept.walk())
    return None if lost_all and feature.type != "CityObjectGroup" else kept
