"""The project's place on Earth: its coordinates as longitude, latitude and height above the WGS 84 ellipsoid, or ECEF.

Survey heights are above a geoid, and PROJ needs that geoid's grid. Without it, it leaves them unchanged and says
nothing. So the operation is chosen here, and each of its grids is looked for on disk and named by its full path.
"""

import hashlib
import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pyproj import CRS, Transformer, datadir
from pyproj.aoi import AreaOfInterest
from pyproj.exceptions import ProjError
from pyproj.transformer import TransformerGroup

from citydb.errors import InputError
from citydb.geometry.crs import SEMI_MAJOR_AXIS_M, parse_crs, plan_of
from citydb.model import Floats, Frame

FLATTENING = 1 / 298.257223563
LARGEST_OFFSET_M = 10_000.0
"""Far above any geoid, as local height systems may begin at a mountain town's own benchmark."""

GRID_SOURCE = "https://cdn.proj.org/"
_WORLD_GEOIDS = {"us_nga_egm08_25.tif": "EGM2008", "us_nga_egm96_15.tif": "EGM96", "egm96_15.gtx": "EGM96"}
_SYSTEM_FOLDERS = ("/usr/share/proj", "/usr/local/share/proj", "/opt/homebrew/share/proj")
_GRID = re.compile(r"(?<=grids=)\S+|(?<=\+file=)\S+|(?<=\+model=)\S+")
_SPECK_DEGREES = 1e-6
_COMPASS = {"east": (1, 0), "north": (0, 1), "west": (-1, 0), "south": (0, -1)}


def grid_folders() -> list[Path]:
    """Where grids are looked for. The first is the user's own."""
    named = [os.environ.get("PROJ_DATA", ""), os.environ.get("PROJ_LIB", ""), datadir.get_data_dir()]
    own = datadir.get_user_data_dir()  # type: ignore[attr-defined]
    folders = [own, *os.pathsep.join(named).split(os.pathsep), *_SYSTEM_FOLDERS]
    return [Path(folder).absolute() for folder in folders if folder]


def is_mirrored(frame: Frame) -> bool:
    """Whether x, y and up are left-handed as stored, as in Krovak's system, whose axes point south and west."""
    directions = [axis.direction for axis in parse_crs(frame.crs).axis_info[:2]]
    (a, b), (c, d) = (_COMPASS.get(direction, (0, 0)) for direction in directions)
    return a * d - b * c < 0 and directions != ["north", "east"]


@dataclass(frozen=True, slots=True)
class _Operation:
    pipeline: str
    accuracy: float
    ballpark: bool

    @property
    def grids(self) -> list[str]:
        return _GRID.findall(self.pipeline)


class Earth:
    """Places the coordinates of a city that lies around `near` (x, y). Threads may share one.

    With an `offset` in metres, heights are raised by that much and no geoid is used. `warning` says what is missing for
    a true placement, and `fingerprint` differs between any two placements that differ.
    """

    def __init__(
        self,
        frame: Frame,
        near: tuple[float, float] | None = None,
        offset: float | None = None,
        folders: Sequence[Path] | None = None,
    ) -> None:
        check_offset(offset)
        self.frame = frame
        self.mirrored = is_mirrored(frame)
        self._folders = list(folders or grid_folders())
        self._digest = hashlib.blake2b(digest_size=8)
        crs = parse_crs(frame.crs)
        plan = plan_of(crs)
        rough = Transformer.from_crs(plan, "EPSG:4326", always_xy=True)
        self._swapped = (rough.source_crs or plan).axis_info[0].name != plan.axis_info[0].name
        self.near, self._home = _place(rough, plan, near)

        notes = []
        operations = _operations(plan, "EPSG:4326", self._home)
        operations = operations or _operations(plan, "EPSG:4326", None)
        # A grid ends somewhere, so an operation that needs none stands behind the best.
        chosen = [
            next(filter(self._is_installed, operations), None),
            next((o for o in operations if not o.grids), None),
        ]
        self._plans = [self._load(operation.pipeline) for operation in dict.fromkeys(chosen) if operation]
        self._space: Transformer | None = None
        self._world: Transformer | None = None
        self._offset = offset or 0.0
        if offset is None and (crs.is_compound or len(crs.axis_info) == 2):
            notes += self._find_geoid(crs)
        if not self._space and chosen[0] and chosen[0].ballpark and not operations[0].ballpark:
            notes.append(f"positions may be off by up to a few hundred metres: {self._advice(operations[0].grids)}")
        self.warning = "; ".join(notes) or None
        self._digest.update(repr((frame, offset)).encode())
        self.fingerprint = self._digest.hexdigest()

    def geodetic(self, points: Floats) -> Floats:
        """(n, 3) in the project's system to (n, 3): longitude and latitude in degrees, and height in metres.

        The result is always finite: a point that the projection cannot take back is put in the middle of the city.
        """
        found = self._apply(self._space, points) if self._space else np.full((len(points), 3), np.inf)
        rest = ~np.isfinite(found).all(axis=1)
        if rest.any():
            found[rest] = self._without_own_geoid(points[rest])
        return found

    def ecef(self, points: Floats) -> Floats:
        """(n, 3) in the project's system to (n, 3) in metres from the centre of the Earth (EPSG:4978)."""
        longitude, latitude, height = self.geodetic(points).T
        longitude, latitude = np.radians(longitude), np.radians(latitude)
        squared_eccentricity = FLATTENING * (2 - FLATTENING)
        radius = SEMI_MAJOR_AXIS_M / np.sqrt(1 - squared_eccentricity * np.sin(latitude) ** 2)
        across = (radius + height) * np.cos(latitude)
        along = (radius * (1 - squared_eccentricity) + height) * np.sin(latitude)
        return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), along])

    def tangent(self, point: Floats) -> tuple[Floats, Floats]:
        """The point in ECEF (3,), and right-handed unit axes there as rows (3, 3): along x, across it, and up."""
        origin, ahead, above = self.ecef(point + np.array([[0.0, 0, 0], [100, 0, 0], [0, 0, 100]]))
        up = (above - origin) / np.linalg.norm(above - origin)
        across = np.cross(up, ahead - origin)
        if np.linalg.norm(across) < 1e-3:
            across = np.cross(up, np.eye(3)[np.abs(up).argmin()])
        across /= np.linalg.norm(across)
        return origin, np.array([np.cross(across, up), across, up])

    def _find_geoid(self, crs: CRS) -> list[str]:
        operations = _operations(crs, "EPSG:4979", self._home) if crs.is_compound else []
        exact = [operation for operation in operations if not operation.ballpark]
        for operation in filter(self._is_installed, exact):
            space = self._load(operation.pipeline)
            raised = self._apply(space, np.array([[*self.near, 0.0]]))
            if np.isfinite(raised).all():
                self._space, self._offset = space, round(float(raised[0, 2]))
                return []
        world = next((name for name in _WORLD_GEOIDS if self._find(name)), None)
        if world:
            self._world = self._load(f"+proj=vgridshift +grids={world} +multiplier=1")
        wanted = [grids for o in exact if (grids := [grid for grid in o.grids if not self._find(grid)])]
        if world and not wanted:
            return []
        grids = min(wanted, key=len, default=["us_nga_egm96_15.tif"])
        if world:
            effect = f"heights go through the world geoid {_WORLD_GEOIDS[world]} instead, a metre or two off at worst"
        else:
            effect = "heights on the globe are wrong by up to 100 m"
        return [
            f"no geoid grid is installed for {self.frame.name}, so {effect}: {self._advice(grids)},"
            " or give the geoid's height above the ellipsoid with --geoid-offset METRES"
        ]

    def _advice(self, grids: Sequence[str]) -> str:
        return f"download {' and '.join(GRID_SOURCE + grid for grid in grids)} into {self._folders[0]}"

    def _without_own_geoid(self, points: Floats) -> Floats:
        found = np.full((len(points), 3), np.inf)
        for plan in self._plans:
            rest = ~np.isfinite(found[:, :2]).all(axis=1)
            if rest.any():
                found[rest] = self._apply(plan, points[rest] * (1, 1, 0))
        found[~np.isfinite(found[:, :2]).all(axis=1), :2] = self._home
        found[:, 2] = points[:, 2] * self.frame.height_unit + self._offset
        if self._world:
            found[:, 2] += np.nan_to_num(self._world.transform(*found.T * [[1], [1], [0]])[2], posinf=0)
        return found

    def _apply(self, transformer: Transformer, points: Floats) -> Floats:
        """The operations run in the authority's order of axes, and give latitude first."""
        x, y, z = points.T
        latitude, longitude, height = transformer.transform(*((y, x) if self._swapped else (x, y)), z)
        return np.column_stack([longitude, latitude, height])

    def _find(self, grid: str) -> Path | None:
        return next((folder / grid for folder in self._folders if os.access(folder / grid, os.R_OK)), None)

    def _is_installed(self, operation: _Operation) -> bool:
        return all(map(self._find, operation.grids))

    def _load(self, pipeline: str) -> Transformer:
        paths = {grid: self._find(grid) or Path(grid) for grid in _GRID.findall(pipeline)}
        self._digest.update(pipeline.encode())
        try:
            for path in paths.values():
                with path.open("rb") as file:
                    self._digest.update(hashlib.file_digest(file, "sha1").digest())
            quoted = _GRID.sub(lambda grid: '"' + str(paths[grid[0]]).replace('"', '""') + '"', pipeline)
            return Transformer.from_pipeline(quoted)
        except (OSError, ProjError) as error:
            names = " or ".join(map(str, paths.values()))
            raise InputError(f"the grid {names} cannot be read: get it again from {GRID_SOURCE}") from error


def check_offset(offset: float | None) -> None:
    """Refuse what cannot be a geoid's height."""
    if offset is not None and not abs(offset) <= LARGEST_OFFSET_M:
        raise InputError(f"the geoid offset must be a number of metres within ±{LARGEST_OFFSET_M:.0f}, not {offset}")


def _place(
    rough: Transformer, plan: CRS, near: tuple[float, float] | None
) -> tuple[tuple[float, float], tuple[float, float]]:
    """The city's x, y and its longitude, latitude; the middle of the system's area where there is no city yet."""
    if near is not None and all(map(math.isfinite, home := rough.transform(*near))):
        return near, home
    area = plan.area_of_use
    if area is None:
        return (0.0, 0.0), rough.transform(0.0, 0.0)
    longitude = (area.west + (area.east - area.west) % 360 / 2 + 180) % 360 - 180
    home = (longitude, (area.south + area.north) / 2)
    return rough.transform(*home, direction="INVERSE"), home


def _area_around(longitude: float, latitude: float) -> AreaOfInterest:
    """For an area of no size, PROJ before 9.5 offers only the operation that leaves out the change of datum."""
    west, east = np.clip([longitude - _SPECK_DEGREES, longitude + _SPECK_DEGREES], -180, 180)
    south, north = np.clip([latitude - _SPECK_DEGREES, latitude + _SPECK_DEGREES], -90, 90)
    return AreaOfInterest(west, south, east, north)


def _operations(source: CRS, target: str, at: tuple[float, float] | None) -> list[_Operation]:
    """Every operation that PROJ knows for this longitude and latitude, installed or not, the most accurate first."""
    with warnings.catch_warnings(action="ignore"):
        area = _area_around(*at) if at else None
        group = TransformerGroup(source, target, area_of_interest=area)  # type: ignore[arg-type]

    def found() -> Iterator[_Operation]:
        for ready in group.transformers:
            ballpark = "ballpark" in ready.description.lower()
            yield _Operation(ready.to_proj4() or "", ready.accuracy, ballpark)
        for other in group.unavailable_operations:
            yield _Operation(other.to_proj4() or "", other.accuracy, other.has_ballpark_transformation)

    return sorted((o for o in found() if o.pipeline), key=lambda o: (o.ballpark, o.accuracy < 0, o.accuracy))
