"""Height rasters, read a window at a time: GeoTIFF and ASCII grid, one file or many.

Coordinates and heights are the files' own. A cell without a height is NaN, whether the file declares its no-data
value or not. GDAL sees only local files that start as a TIFF does, through that one driver, and is kept from the
files beside them, which could send it elsewhere; world files and `.prj` files are read here.
"""

import math
import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.errors import CRSError as GDALCRSError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from citydb.errors import CRSError, InputError, LimitError, OutputError
from citydb.formats import ascii_grid
from citydb.formats.cog import tiles_end_by
from citydb.formats.text import open_text
from citydb.geometry.crs import any_frame, parse_crs, plan_of
from citydb.model import Box, Floats

MAX_CELLS = 10**10
"""Of one file: 100,000 cells each way."""
MAX_COLUMNS = 500_000
MAX_BLOCK_CELLS = 1 << 27
"""Of one strip or tile, which can only be unpacked whole."""
HEIGHT_RANGE = (-1_500.0, 30_000.0)
"""Nothing on land lies outside it, in metres or in feet."""

_USUAL_NO_DATA = (-32768, -32767, -9999, -999.99, -999.9, -999, -99.99, -99.9, -99, 9999, 32767, 65535)
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_GDAL = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO", "GDAL_CACHEMAX": 16 << 20}
_LARGEST_BUILDING = 500_000
"""In square metres or feet."""
_WINDOW = 1024
_TILE = 256


@dataclass(frozen=True, slots=True)
class Raster:
    """One file. It holds nothing open, so it can be sent to another process."""

    path: Path
    name: str
    columns: int
    rows: int
    transform: tuple[float, ...]
    """a to f of x = a column + b row + c, y = d column + e row + f, from the corner of the first cell."""
    system: str | None = None
    """Its coordinate system, as the file spells it."""
    scale: float = 1.0
    offset: float = 0.0
    zero_is_missing: bool = False
    notes: tuple[str, ...] = ()
    no_data: tuple[float, ...] = _USUAL_NO_DATA
    """The stored values that stand for no height, besides any that the file declares."""

    @property
    def crs(self) -> str | None:
        """`system` by its code, if it has one. The search for that can take half a second."""
        return self.system and any_frame(self.system).crs

    @property
    def cell(self) -> float:
        """The side of a square with the area of one cell."""
        a, b, _, d, e, _ = self.transform
        return math.sqrt(abs(a * e - b * d))

    @property
    def bounds(self) -> Box:
        """Of the cells' outer edges."""
        corners = self.places(np.array([0, self.columns] * 2, float), np.array([0, 0, self.rows, self.rows], float))
        (west, south), (east, north) = corners.min(axis=0).tolist(), corners.max(axis=0).tolist()
        return west, south, east, north

    def places(self, columns: NDArray[Any], rows: NDArray[Any]) -> Floats:
        """(n, 2) coordinates; the first cell's centre is at column 0.5, row 0.5."""
        a, b, c, d, e, f = self.transform
        return np.column_stack([a * columns + b * rows + c, d * columns + e * rows + f])

    def read(self, row: int, column: int, rows: int, columns: int) -> Floats:
        """(rows, columns) heights from this cell on, NaN also outside the raster."""
        heights = np.full((rows, columns), np.nan)
        top, left = max(row, 0), max(column, 0)
        bottom, right = min(row + rows, self.rows), min(column + columns, self.columns)
        if top < bottom and left < right:
            with _dataset(self.path, self.name) as file:
                cells = file.read(1, window=Window(left, top, right - left, bottom - top), masked=True)
            heights[top - row : bottom - row, left - column : right - column] = self._heights(cells)
        return heights

    def points(self) -> Iterator[Floats]:
        """The centres of the cells that have a height, (n, 3), up to about a million at a time."""
        for row in range(0, self.rows, _WINDOW):
            for column in range(0, self.columns, _WINDOW):
                heights = self.read(row, column, min(_WINDOW, self.rows - row), min(_WINDOW, self.columns - column))
                down, across = np.nonzero(np.isfinite(heights))
                if len(down):
                    yield np.column_stack([self.places(across + column + 0.5, down + row + 0.5), heights[down, across]])

    def sample(self, places: Floats, *, smooth: bool = False) -> Floats:
        """(n,) heights at (n, 2) places: of the cell there or, if `smooth`, bilinear among cells that have one."""
        a, b, c, d, e, f = self.transform
        x, y, area = places[:, 0] - c, places[:, 1] - f, a * e - b * d
        columns, rows = (e * x - b * y) / area, (a * y - d * x) / area
        heights = np.full(len(places), np.nan)
        inside = np.flatnonzero((columns >= 0) & (columns < self.columns) & (rows >= 0) & (rows < self.rows))
        if not len(inside):
            return heights
        windows = ((rows[inside] - rows[inside].min()) // _WINDOW) * self.columns
        windows += (columns[inside] - columns[inside].min()) // _WINDOW
        order = np.argsort(windows, kind="stable")
        for chosen in np.split(inside[order], np.flatnonzero(np.diff(windows[order])) + 1):
            top, left = int(rows[chosen].min()) - 1, int(columns[chosen].min()) - 1
            down, across = rows[chosen] - top, columns[chosen] - left
            cells = self.read(top, left, int(down.max()) + 2, int(across.max()) + 2)
            found = cells[down.astype(int), across.astype(int)]
            if smooth:
                from scipy import ndimage

                at, known = [down - 0.5, across - 0.5], np.isfinite(found)
                weights = ndimage.map_coordinates(np.isfinite(cells).astype(float), at, order=1)
                found[known] = ndimage.map_coordinates(np.nan_to_num(cells), at, order=1)[known] / weights[known]
            heights[chosen] = found
        return heights

    def _heights(self, cells: Any) -> Floats:
        stored = np.ma.getdata(cells)
        with np.errstate(invalid="ignore", over="ignore"):
            heights: Floats = stored.astype(np.float64) * self.scale + self.offset
            missing = np.ma.getmaskarray(cells) | ~((heights > HEIGHT_RANGE[0]) & (heights < HEIGHT_RANGE[1]))
            missing |= np.isin(stored.astype(np.float32), np.array(self.no_data, np.float32))
        heights[missing | (self.zero_is_missing & (stored == 0))] = np.nan
        return heights


@dataclass(frozen=True, slots=True)
class Mosaic:
    """Rasters in one coordinate system. Where they overlap, the first that has a height gives it."""

    rasters: tuple[Raster, ...]

    @property
    def system(self) -> str | None:
        """As a file spells it; None if none names one."""
        return next((raster.system for raster in self.rasters if raster.system), None)

    @property
    def crs(self) -> str | None:
        """As `Raster.crs`."""
        return next((raster.crs for raster in self.rasters if raster.system), None)

    @property
    def cell(self) -> float:
        """The finest."""
        return min(raster.cell for raster in self.rasters)

    @property
    def bounds(self) -> Box:
        """Of all."""
        west, south, east, north = zip(*(raster.bounds for raster in self.rasters), strict=True)
        return min(west), min(south), max(east), max(north)

    @property
    def notes(self) -> list[str]:
        """What was assumed about the files."""
        return [note for raster in self.rasters for note in raster.notes]

    def points(self) -> Iterator[Floats]:
        """As `Raster.points`, file by file."""
        for raster in self.rasters:
            yield from raster.points()

    def sample(self, places: Floats, *, smooth: bool = False) -> Floats:
        """As `Raster.sample`."""
        heights = np.full(len(places), np.nan)
        finite = places[np.isfinite(places).all(axis=1)]
        low, high = finite.min(axis=0, initial=np.inf), finite.max(axis=0, initial=-np.inf)
        for raster in self.rasters:
            west, south, east, north = raster.bounds
            if west <= high[0] and low[0] <= east and south <= high[1] and low[1] <= north:
                missing = np.isnan(heights)
                heights[missing] = raster.sample(places[missing], smooth=smooth)
        return heights


def is_raster(path: str | os.PathLike[str]) -> bool:
    """Whether the file starts as a TIFF or an ASCII grid does, whatever its name."""
    head = _head(Path(path))
    return head[:4] in _TIFF_MARKS or ascii_grid.is_ascii_grid(head)


@contextmanager
def open_rasters(paths: Iterable[str | os.PathLike[str]]) -> Iterator[Mosaic]:
    """The files as one surface, for the length of a `with` block: ASCII grids are read from temporary copies."""
    with tempfile.TemporaryDirectory(prefix="citydb-") as scratch:
        rasters = [_raster(Path(path), Path(scratch) / f"{number}.tif") for number, path in enumerate(paths)]
        if not rasters:
            raise InputError("no raster was given")
        _check_systems({raster.system: raster.name for raster in rasters if raster.system})
        yield Mosaic(tuple(rasters))


def _check_systems(names: dict[str, str]) -> None:
    """Of each wording of a system, a file that has it. Only their codes tell that two wordings mean the same."""
    if len(names) > 1:
        (first, own), *others = ((name, plan_of(parse_crs(any_frame(text).crs))) for text, name in names.items())
        for name, crs in others:
            if not crs.equals(own, ignore_axis_order=True):
                raise CRSError(f"{first} is in {own.name} and {name} in {crs.name}: give them in turn")


def _head(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
    try:
        with path.open("rb") as file:
            return file.read(2048)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


@contextmanager
def _dataset(path: Path, name: str, **options: str) -> Iterator[Any]:
    try:
        with rasterio.Env(**_GDAL), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with rasterio.open(path.resolve(), driver="GTiff", **options) as file:
                yield file
    except (RasterioError, GDALCRSError, UnicodeDecodeError) as error:
        cause = str(error.__cause__ or error).rpartition(": ")[2]
        raise InputError(f"{name} is a damaged or incomplete TIFF: {cause}") from None


def _raster(path: Path, scratch: Path) -> Raster:
    head, name, readable = _head(path), path.name, path
    if head[:4] not in _TIFF_MARKS:
        if not ascii_grid.is_ascii_grid(head):
            raise InputError(f"{name} is not a GeoTIFF or an ASCII grid" if head else f"{name} is empty")
        readable = _tiled_copy(path, scratch)
    with _dataset(readable, name) as file:
        _check_size(name, file.width, file.height)
        if math.prod(file.block_shapes[0]) > MAX_BLOCK_CELLS:
            raise LimitError(f"{name} is stored in blocks of more than {MAX_BLOCK_CELLS:,} cells; save it tiled")
        if (file.count >= 3 and file.dtypes[0] == "uint8") or "complex" in file.dtypes[0]:
            raise InputError(f"{name} is a picture, not a grid of heights")
        transform = _world_file(path) if file.transform.is_identity else tuple(file.transform)[:6]
        system, notes = _system(path, file.crs.to_wkt() if file.crs else None)
        if file.count > 1:
            notes.append(f"{name} has {file.count} bands: the first is taken for heights")
        raster = Raster(readable, name, file.width, file.height, transform, system, file.scales[0], file.offsets[0])
        if not (all(map(math.isfinite, transform)) and raster.cell > 0):
            raise InputError(f"{name} has cells of no size")
    # A TIFF can name any other file as its overview.
    with _dataset(readable, name, OVERVIEW_LEVEL="NONE") as file:
        glance = file.read(1, out_shape=(min(file.height, 512), min(file.width, 512)), masked=True)
        raster = replace(raster, no_data=_undeclared_no_data(raster, glance, declares=file.nodata is not None))
    heights = raster._heights(glance)
    zero = np.isfinite(heights) & (np.ma.getdata(glance) == 0)
    missing = _zero_is_missing(np.where(zero, np.nan, heights - raster.offset), float(zero.mean()), raster)
    if missing and zero.any():
        notes.append(f"{name}: cells of exactly 0 lie far from all other heights, and are taken as having none")
    return replace(raster, zero_is_missing=missing, notes=tuple(notes))


def _undeclared_no_data(raster: Raster, glance: Any, *, declares: bool) -> tuple[float, ...]:
    """9999 and -99 are heights in scaled integers, and amid the other heights of a file that declares its no-data."""
    if raster.scale != 1:
        return tuple(value for value in _USUAL_NO_DATA if abs(value) > HEIGHT_RANGE[1])
    others = np.ma.getdata(glance)[np.isfinite(raster._heights(glance))]
    low, high = (float(others.min()), float(others.max())) if declares and len(others) else (0.0, 0.0)
    return tuple(value for value in _USUAL_NO_DATA if not low < value < high)


def _zero_is_missing(others: Floats, share: float, raster: Raster) -> bool:
    """Zero is a height where others come near it, or where it is the level ground on which all else stands."""
    known = np.isfinite(others)
    if not known.any() or np.percentile(np.abs(others[known]), 0.5) < 2:
        return False
    if share < 0.1:
        return True
    from scipy import ndimage

    pieces, _ = ndimage.label(known)
    largest = pieces == np.bincount(pieces[known]).argmax()
    # Land, unlike a building, reaches across the raster, fills most of it from its edge, or is simply too large.
    across = max(largest.any(axis=0).mean(), largest.any(axis=1).mean()) > 0.95
    fills = largest.mean() > 0.5 and (largest[[0, -1]].any() or largest[:, [0, -1]].any())
    area = largest.mean() * raster.rows * raster.columns * raster.cell**2
    return bool(across or fills or area > _LARGEST_BUILDING)


def _check_size(name: str, columns: int, rows: int) -> None:
    if columns * rows > MAX_CELLS or max(columns, rows) > MAX_COLUMNS:
        limits = f"{MAX_CELLS:,} cells and {MAX_COLUMNS:,} each way"
        raise LimitError(f"{name} has {columns:,} by {rows:,} cells; the limits are {limits}: split it")


def _tiled_copy(path: Path, target: Path) -> Path:
    header = ascii_grid.read_header(path, path.name)
    _check_size(path.name, header.columns, header.rows)
    if (total := header.columns * header.rows) > path.stat().st_size:
        raise InputError(f"{path.name} is cut short: it is too small for the {total:,} heights that it promises")
    dx, dy = header.cell
    transform = rasterio.Affine(dx, 0, header.west, 0, -dy, header.south + header.rows * dy)
    layout = {"width": header.columns, "height": header.rows, "count": 1, "dtype": "float32", "tiled": True}
    with rasterio.Env(**_GDAL), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with rasterio.open(target, "w", driver="GTiff", transform=transform, **layout) as file:
                for number, rows in enumerate(ascii_grid.read_rows(path, path.name, header, _TILE)):
                    cells = np.where(rows == header.no_data, np.nan, rows).astype(np.float32)
                    file.write(cells, 1, window=Window(0, number * _TILE, header.columns, len(rows)))
            with rasterio.open(target) as file:
                if not tiles_end_by(file, target.stat().st_size):
                    raise RasterioError("it is cut short; is the disk full?")
        except RasterioError as error:
            place, cause = tempfile.gettempdir(), error.__cause__ or error
            raise OutputError(f"cannot write a working copy of {path.name} in {place}: {cause}") from error
    return target


def _beside(path: Path, *suffixes: str) -> str | None:
    spellings = (path.with_suffix(spelled) for suffix in suffixes for spelled in (suffix, suffix.upper()))
    found = next((each for each in spellings if each.is_file() and each.stat().st_size < 1 << 16), None)
    return open_text(found, found.name).read() if found else None


def _world_file(path: Path) -> tuple[float, ...]:
    text = _beside(path, ".tfw", ".tifw", ".tiffw", ".wld")
    if text is None:
        raise InputError(f"{path.name} does not say where it lies: it is no GeoTIFF, and has no .tfw file beside it")
    try:
        a, d, b, e, x, y = map(float, text.replace(",", ".").split())
    except ValueError:
        raise InputError(f"the world file of {path.name} does not hold six numbers") from None
    return a, b, x - (a + b) / 2, d, e, y - (d + e) / 2


def _system(path: Path, own: str | None) -> tuple[str | None, list[str]]:
    text = own or _beside(path, ".prj")
    try:
        return (text if text and parse_crs(text) else None), []
    except CRSError:
        return None, [f"{path.name} names a coordinate system that is not known, and is read as if it named none"]
