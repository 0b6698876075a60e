"""The files of a flight: telling orientations, cameras and images apart, and finding those that were not named."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from citydb.errors import InputError
from citydb.formats.cameras import Cameras, cameras_of, read_document
from citydb.formats.cells import shown
from citydb.formats.frames import SUFFIXES
from citydb.formats.kinds import Kind, inspected
from citydb.formats.pose_documents import Axes, holds_poses, poses_of
from citydb.formats.pose_table import read_pose_table
from citydb.formats.poses import Pose, Poses
from citydb.imagery.camera import Camera

_RECONSTRUCTIONS = ("opensfm/reconstruction.json", "reconstruction.json")
_CAMERA_FILES = ("*.yaml", "*.yml", "cameras.json", *_RECONSTRUCTIONS)
_IMAGE_FOLDERS = (".", "images", "../images")


@dataclass(slots=True)
class Flight:
    """One file of orientations, with its cameras and its images."""

    poses: Poses
    images: dict[str, list[Path]] = field(default_factory=dict)
    """By the name without its suffix, in lower case."""
    folders: str = ""
    """Where they were looked for."""

    def camera(self, pose: Pose) -> Camera:
        """The camera that a pose names, or the only one."""
        cameras = self.poses.cameras
        name, folded = pose.camera, (pose.camera or "").casefold()
        if name not in cameras:
            name = next((each for each in cameras if each.casefold() == folded), None)
        if not pose.camera and len(cameras) == 1:
            (name,) = cameras
        if name is None:
            wanted = f"there is no camera {shown(pose.camera)}" if pose.camera else "it needs a column 'camera'"
            raise InputError(f"{wanted}: the cameras are {', '.join(map(shown, list(cameras)[:8]))}")
        if isinstance(camera := cameras[name], str):
            raise InputError(camera)
        return camera

    def file(self, pose: Pose) -> Path | None:
        """The image of a pose, whatever the letter case, and whatever the suffix if no file has the one named."""
        name = pose.image.replace("\\", "/").rpartition("/")[2]
        found = self.images.get(_key(name), [])
        found = [path for path in found if path.name.casefold() == name.casefold()] or found
        if len(found) > 1:
            raise InputError(f"{shown(name)} could be {found[0]} or {found[1]}; name the files that are meant")
        return found[0] if found else None


def read_flights(
    paths: Sequence[Path], camera: Path | None = None, angles: str | None = None, axes: Axes | None = None
) -> tuple[list[Flight], list[Path]]:
    """The flights among some files and folders, and the images that were named one by one."""
    named: list[Path] = []
    folders: list[Path] = []
    found: list[tuple[Path, Poses]] = []
    cameras = cameras_of(read_document(camera), camera.name) if camera else {}
    for path in paths:
        if path.is_dir():
            folders.append(path)
        elif path.suffix.lower() in SUFFIXES:
            if not path.exists():
                raise InputError(f"{path} does not exist")
            named.append(path)
        elif path.suffix.lower() != ".prj" and (poses := _read(path, cameras, angles, axes)):
            found.append((path, poses))
    for folder in [] if found else list(folders):
        if own := next((folder / name for name in _RECONSTRUCTIONS if (folder / name).is_file()), None):
            found.append((own, poses_of(read_document(own), own.name, axes)))
            folders.remove(folder)
    if not found:
        raise InputError("no orientations were given: name a table of omega, phi and kappa, or a reconstruction.json")

    flights = []
    for path, poses in found:
        poses.cameras = (poses.cameras | cameras) or _cameras_beside(path, poses)
        searched = [inner for folder in folders for inner in (folder, folder / "images")]
        if not (named or folders):
            searched = [path.parent / name for name in _IMAGE_FOLDERS]
        where = ", ".join(os.path.normpath(folder) for folder in searched if folder.is_dir())
        flights.append(Flight(poses, _by_name([*named, *_images_in(searched)]), where))
    return flights, named


def _read(path: Path, cameras: Cameras, angles: str | None, axes: Axes | None) -> Poses | None:
    """The orientations in a file. Those of a camera file are none, and its cameras are added to `cameras`."""
    with inspected(path, path.name) as (plain, kind):
        if kind is not Kind.JSON and path.suffix.lower() not in (".yaml", ".yml", ".json"):
            return read_pose_table(path, plain, kind, angles)
        document = read_document(plain, path.name)
    if holds_poses(document):
        return poses_of(document, path.name, axes)
    cameras |= cameras_of(document, path.name)
    return None


def _cameras_beside(path: Path, poses: Poses) -> Cameras:
    found: dict[Path, Cameras] = {}
    for pattern in _CAMERA_FILES:
        for other in sorted(path.parent.glob(pattern)):
            with suppress(InputError):
                if other.is_file():
                    found[other] = cameras_of(read_document(other), other.name)
        if found:
            break
    if len(found) != 1:
        raise InputError(f"{path.name} has no cameras: name their file with --camera")
    ((other, cameras),) = found.items()
    poses.notes.append(f"{path.name}: the cameras are those of {other}")
    return cameras


def _images_in(folders: Iterable[Path]) -> list[Path]:
    try:
        files = [path for folder in folders if folder.is_dir() for path in sorted(folder.iterdir())]
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}") from None
    return [path for path in files if path.suffix.lower() in SUFFIXES]


def _by_name(paths: Iterable[Path]) -> dict[str, list[Path]]:
    found = defaultdict(list)
    for path in {path.resolve(): path for path in paths}.values():
        found[_key(path.name)].append(path)
    return dict(found)


def _key(name: str) -> str:
    name = unicodedata.normalize("NFC", name).casefold()
    return name.rpartition(".")[0] if name.endswith(SUFFIXES) else name
