"""A raster or a point cloud of heights, and its way into the project's coordinates."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from citydb.errors import CRSError, InputError
from citydb.formats.point_clouds import PointCloud, is_point_cloud, open_cloud
from citydb.formats.rasters import Raster, is_raster, open_rasters
from citydb.geometry.crs import Reprojection
from citydb.geometry.placement import placement_warnings
from citydb.model import Box, Floats, Frame


@dataclass(frozen=True, slots=True)
class Source:
    """A file, and its way into the project."""

    name: str
    file: Raster | PointCloud
    to_project: Reprojection
    frame: Frame

    def placed(self, points: Floats) -> Floats:
        """In the project's CRS, in metres; what has no place there is infinite."""
        if isinstance(self.file, PointCloud) and self.file.height_unit:
            points = points * (1, 1, self.file.height_unit / self.to_project.source.height_unit)
        return (points if self.to_project.is_identity else self.to_project(points)) * self.frame.scale


def open_source(
    path: Path, stack: ExitStack, frame: Frame, crs: str | None, extent: Box | None, notes: list[str]
) -> Source:
    """Open until `stack` closes. What is assumed or doubted of the file is added to `notes`."""
    file: Raster | PointCloud
    if is_point_cloud(path):
        file = open_cloud(path)
    elif is_raster(path):
        [file] = stack.enter_context(open_rasters([path])).rasters
        notes += file.notes
    else:
        raise InputError(f"{path.name} is not a GeoTIFF, an ASCII grid, or a LAS or LAZ point cloud")
    system = crs or file.crs or frame.crs
    if not (crs or file.crs):
        notes.append(f"{path.name} names no coordinate system, and is taken to be in the project's")
    source = Source(path.name, file, Reprojection(system, frame.crs), frame)
    middle = np.append(np.reshape(file.bounds, (2, 2)).mean(axis=0), 0)[None]
    if not np.isfinite(source.placed(middle)).all():
        raise CRSError(f"{path.name} has no place in {frame.name}; name its coordinate system with --crs")
    notes += [f"{path.name}: {warning}" for warning in placement_warnings(middle, system, frame, extent)]
    return source
