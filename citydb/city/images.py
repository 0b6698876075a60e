"""Adding, listing and removing oriented images."""

import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import shapely
from numpy.typing import NDArray

from citydb.city.album import choose_photos, image_name
from citydb.city.parallel import map_in_threads
from citydb.city.report import Progress
from citydb.city.scenery import Model, open_model, usual_height
from citydb.errors import CRSError, InputError, LimitError, NotFoundError
from citydb.formats.cells import shown
from citydb.formats.flights import Flight, read_flights
from citydb.formats.frames import open_frame
from citydb.formats.pose_documents import Axes
from citydb.formats.poses import Pose
from citydb.geometry.crs import Reprojection, any_frame
from citydb.geometry.earth import is_mirrored
from citydb.geometry.placement import placement_warnings
from citydb.imagery.camera import View, rotation_of_vector
from citydb.imagery.ground import on_ground
from citydb.model import Floats, Frame
from citydb.store import photos as store
from citydb.store.database import Database
from citydb.store.photos import ImageRow, StoredPhoto
from citydb.store.tiles import feature_keys

MAX_EMBEDDED_BYTES = 256 << 20
MAX_NAME_CHARACTERS = 250
SAME_PLACE_M = 10.0
"""An image of a stored name that is another picture, and further from the stored one than this, is another image."""


@dataclass(slots=True)
class ImagesReport:
    """What `add_images` did."""

    added: int = 0
    replaced: int = 0
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    revision: int | None = None


@dataclass(frozen=True, slots=True, eq=False)
class _Shot:
    place: str
    photo: StoredPhoto
    thumbnail: NDArray[np.uint16]


def add_images(
    database: Database,
    files: Sequence[Path],
    *,
    camera: Path | None = None,
    crs: str | None = None,
    angles: str | None = None,
    axes: Axes | None = None,
    dsm: Sequence[Path] = (),
    ground: float | None = None,
    prefix: str = "",
    embed: bool = False,
    operator: str | None = None,
    progress: Progress | None = None,
) -> ImagesReport:
    """Store the images that some files orient, each in place of any with its name. One that fails blocks no other."""
    project, report = database.project, ImagesReport()
    frame = project.frame
    if is_mirrored(frame):
        raise CRSError(f"the axes of {frame.name} are left-handed, and oriented images need a right-handed system")
    if ground is not None and not abs(ground) < 1e5:
        raise InputError("the height of the ground must be a number")
    flights, named = read_flights(files, camera, angles, axes)
    shots = _shots(flights, named, frame, crs, prefix, embed, report, progress)

    with database.read() as connection, open_model(connection, project, dsm) as model:
        extent = model.box and tuple(np.array(model.box) / frame.plan_unit)
        places = np.array([shot.photo.view.position for shot in shots]).reshape(-1, 3) / frame.scale
        report.warnings += placement_warnings(places, frame.crs, frame, extent)
        stated = [flight.poses.ground for flight in flights if flight.poses.ground is not None]
        given = None if ground is None else ground * frame.height_unit
        rims = _footprints(shots, model, given, stated[0] if stated else None, report) if shots else []
        report.notes += model.notes

    summary = ", ".join(flight.poses.name for flight in flights)
    with database.write("images add", summary.encode(errors="replace").decode(), operator) as tx:
        stored = {photo.name: photo for photo in store.read_photos(tx.connection, frame)}
        dropped = 0
        for shot, rim in zip(shots, rims, strict=True):
            photo, old = shot.photo, stored.get(shot.photo.name)
            if old and old.digest != photo.digest and math.dist(old.view.position, photo.view.position) > SAME_PLACE_M:
                report.failures.append(
                    f"{shot.place}: another image is stored as {shown(photo.name)}; "
                    "give this flight a --prefix, or remove that image first"
                )
                continue
            photo = replace(photo, ground=float(rim[:, 2].mean()), resolution=photo.view.resolution(rim[-1]))
            footprint = shapely.to_wkb(_outline(rim[:-1, :2] / frame.plan_unit))
            store.write_photo(tx, photo, footprint, shot.thumbnail, _embedded(photo) if embed else None)
            report.added, report.replaced = report.added + (old is None), report.replaced + (old is not None)
            dropped += bool(old and old.embedded and not embed)
        if dropped:
            report.warnings.append(
                f"{dropped:,} images were embedded, and now only their paths are kept; --embed stores them again"
            )
        if not report.added + report.replaced:
            more = f" (and {len(report.failures) - 1:,} more)" if len(report.failures) > 1 else ""
            raise InputError(f"no image was stored: {(report.failures or [f'{summary} has no rows'])[0]}{more}")
        store.drop_unused_cameras(tx)
        report.revision = tx.revision
    return report


def list_images(database: Database, building: str | None = None) -> list[ImageRow]:
    """All images, or those that have a building in their footprint."""
    with database.read() as connection:
        if building is not None and ("\0" in building or not feature_keys(connection, [building])):
            raise NotFoundError(f"there is no building {shown(building)}")
        return store.list_photos(connection, building)


def remove_images(database: Database, names: Sequence[str], operator: str | None = None) -> list[str]:
    """Remove images by their names or patterns, and give their names. Their files, and textures from them, stay."""
    if not names:
        return []
    with database.write("images remove", ", ".join(map(shown, names[:10])), operator) as tx:
        photos = choose_photos(tx.connection, tx.project.frame, names)
        store.delete_photos(tx, [photo.fid for photo in photos])
    return [photo.name for photo in photos]


def _shots(
    flights: Sequence[Flight],
    named: Sequence[Path],
    frame: Frame,
    crs: str | None,
    prefix: str,
    embed: bool,
    report: ImagesReport,
    progress: Progress | None,
) -> list[_Shot]:
    """Each pose with its camera and its file, which is read through once."""
    jobs: list[tuple[Flight, Pose, Path]] = []
    for flight in flights:
        report.notes += flight.poses.notes
        report.failures += flight.poses.faults
        for pose in _placed(flight, crs, frame, report):
            try:
                if path := flight.file(pose):
                    jobs.append((flight, pose, path))
                elif not named:  # Naming some images is how a part of a table is chosen.
                    raise InputError(f"there is no image {shown(pose.image)} in {flight.folders}")
            except InputError as error:
                report.failures.append(f"{pose.place}: {error}")
    oriented = {path.resolve() for *_, path in jobs}
    report.failures += [f"{path} has no orientation" for path in named if path.resolve() not in oriented]
    names = Counter(image_name(path.name) for *_, path in jobs)

    def look(job: tuple[Flight, Pose, Path]) -> _Shot | str:
        flight, pose, path = job
        try:
            if names[image_name(path.name)] > 1:
                raise InputError(f"{shown(pose.image)} has more than one orientation")
            return _shot(flight, pose, path, prefix, embed)
        except InputError as error:
            return f"{pose.place}: {error}"

    shots = []
    for done, found in enumerate(map_in_threads(look, jobs), 1):
        if isinstance(found, str):
            report.failures.append(found)
        else:
            shots.append(found)
        if progress:
            progress(done, len(jobs))
    return shots


def _placed(flight: Flight, crs: str | None, frame: Frame, report: ImagesReport) -> list[Pose]:
    """The poses in the project's system, in metres. They are turned by the angle between the two norths."""
    poses, source = flight.poses.poses, any_frame(crs or flight.poses.crs or frame.crs)
    if not poses:
        return []
    if is_mirrored(source):
        raise CRSError(f"the axes of {source.name} are left-handed, and omega, phi and kappa have no meaning in them")
    positions = np.array([pose.position for pose in poses])
    plan, height = flight.poses.metres_per_unit
    if plan and not math.isclose(plan, source.plan_unit, rel_tol=1e-4):
        positions[:, :2] *= plan / source.plan_unit
    if height and not math.isclose(height, source.height_unit, rel_tol=1e-4):
        positions[:, 2] *= height / source.height_unit
    reproject = Reprojection(source.crs, frame.crs)
    moved = reproject(positions)
    with np.errstate(invalid="ignore"):
        north = reproject(positions + np.array([0, 10 / source.plan_unit, 0])) - moved
    if flight.poses.ground is not None:
        flight.poses.ground *= source.height_unit
    report.notes += reproject.notes
    placed = []
    for pose, position, (east, ahead, _) in zip(poses, moved, north.tolist(), strict=True):
        if np.isfinite([*position, east, ahead]).all():
            turn = rotation_of_vector(np.array([0, 0, math.atan2(east, ahead)]))
            placed.append(replace(pose, position=position * frame.scale, rotation=pose.rotation @ turn))
        else:
            report.failures.append(f"{pose.place}: its position cannot be taken from {source.name} to {frame.name}")
    return placed


def _shot(flight: Flight, pose: Pose, path: Path, prefix: str, embed: bool) -> _Shot:
    camera, name, absolute = flight.camera(pose), prefix + image_name(path.name), os.path.abspath(path)  # noqa: PTH100
    if not (name and name.isprintable() and absolute.isprintable() and len(name + camera.name) <= MAX_NAME_CHARACTERS):
        raise InputError(f"its name, path or camera is not plain text, or is over {MAX_NAME_CHARACTERS} characters")
    file = open_frame(path, path.name)
    if embed and path.stat().st_size > MAX_EMBEDDED_BYTES:
        raise LimitError(f"{path.name} has more than {MAX_EMBEDDED_BYTES >> 20} MB, and cannot be embedded")
    if (file.width, file.height) != (camera.width, camera.height):
        if abs(file.width * camera.height - file.height * camera.width) > camera.width + camera.height:
            raise InputError(
                f"{path.name} has {file.width:,} by {file.height:,} pixels and camera {shown(camera.name)} "
                f"{camera.width:,} by {camera.height:,}: it was turned or cut, or is of another camera"
            )
        camera = camera.resized(file.width, file.height)
    thumbnail = file.thumbnail()
    view, digest = View(camera, pose.position, pose.rotation), store.thumbnail_digest(thumbnail)
    photo = StoredPhoto(0, name, view, pose.time, 0.0, 0.0, absolute, len(file.bands), file.bits, embed, digest)
    return _Shot(pose.place, photo, thumbnail)


def _footprints(
    shots: Sequence[_Shot], model: Model, given: float | None, stated: float | None, report: ImagesReport
) -> list[Floats]:
    """For each image, points round its frame on the ground, and last the one in its middle."""
    views = [shot.photo.view for shot in shots]
    usual = given if given is not None else usual_height(model, np.array([view.position[:2] for view in views]))
    if usual is None and stated is None:
        report.notes.append(
            "nothing tells the height of the ground, so the footprints in city.image are at height 0 (textures and "
            "orthoimages do not depend on them); give --ground or --dsm, or add the images again after the model"
        )
    pixels = [np.vstack([view.camera.border(), view.camera.middle]) for view in views]
    heights = model.heights if given is None else lambda places: np.full(len(places), given)
    rims = on_ground(views, pixels, heights, usual if usual is not None else stated or 0.0)
    if under := [
        s.photo.name for s, rim in zip(shots, rims, strict=True) if s.photo.view.position[2] < rim[:, 2].min()
    ]:
        report.warnings.append(f"{len(under):,} images, such as {under[0]}, were taken from below the ground")
    if upward := [shot.photo.name for shot in shots if shot.photo.view.rotation[2, 2] > 0.8]:
        report.warnings.append(
            f"{len(upward):,} images, such as {upward[0]}, look at the sky: straight down is omega = phi = 0"
        )
    return rims


def _outline(points: Floats) -> shapely.Polygon:
    """The polygon of these corners if it is one, else their hull, which is made a polygon if it is a line."""
    outline = shapely.Polygon(points)
    if not outline.is_valid:
        outline = shapely.MultiPoint(points).convex_hull
    return outline if outline.geom_type == "Polygon" else outline.buffer(1, cap_style="square")


def _embedded(photo: StoredPhoto) -> bytes:
    try:
        return Path(photo.path).read_bytes()
    except OSError as error:
        raise InputError(f"{photo.path} cannot be read: {error.strerror}") from None
