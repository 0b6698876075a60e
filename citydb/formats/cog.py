"""Cloud-Optimised GeoTIFF, written block by block.

The format puts the overviews before the pixels, so it cannot be written in one pass. Blocks go to a tiled draft beside
the file, and GDAL copies that into the final layout. Memory stays within GDAL's cache, however large the raster.
GDAL does not report every write that fails on a full disk, so the file is read back before it gets its name.
"""

import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import DTypeLike, NDArray
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.transform import Affine
from rasterio.windows import Window

from citydb.errors import OutputError
from citydb.formats.output import replacing

TILE_PIXELS = 512
_CACHE_BYTES = 64 << 20
_TRAILER_BYTES = 4
"""What a COG has after each tile."""


@dataclass(frozen=True, slots=True)
class Grid:
    """Square pixels, north up. `west` and `north` are the outer corner of the first pixel, in the CRS's unit."""

    west: float
    north: float
    step: float
    columns: int
    rows: int

    @property
    def box(self) -> tuple[float, float, float, float]:
        """West, south, east, north."""
        return self.west, self.north - self.rows * self.step, self.west + self.columns * self.step, self.north

    def part(self, row: int, column: int, rows: int, columns: int) -> "Grid":
        """The grid of some of these pixels. It may reach past the edges."""
        return Grid(self.west + column * self.step, self.north - row * self.step, self.step, columns, rows)

    def blocks(self, size: int = TILE_PIXELS) -> Iterator[tuple[int, int, int, int]]:
        """Row, column, rows and columns of each block, in reading order. Multiples of `TILE_PIXELS` write fastest."""
        for row in range(0, self.rows, size):
            for column in range(0, self.columns, size):
                yield row, column, min(size, self.rows - row), min(size, self.columns - column)

    def centres(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The x of each column's middle and the y of each row's."""
        across, down = np.arange(self.columns) + 0.5, np.arange(self.rows) + 0.5
        return self.west + across * self.step, self.north - down * self.step


class Blocks:
    """Takes the pixels of a raster that is being written, once each. Those not given are no-data, or 0 without one."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self._checksums: list[tuple[Window, int]] = []

    def write(self, row: int, column: int, pixels: NDArray[Any]) -> None:
        """Put (rows, columns) or (bands, rows, columns) pixels with their first at this row and column."""
        bands = (pixels[None] if pixels.ndim == 2 else pixels).astype(self._dataset.dtypes[0], copy=False)
        window = Window(column, row, bands.shape[2], bands.shape[1])
        self._dataset.write(bands, window=window)
        self._checksums.append((window, _checksum(bands)))

    def are_in(self, path: Path) -> bool:
        """Whether this COG is whole, and has the pixels that were given."""
        with _open(path) as file:
            return tiles_end_by(file, path.stat().st_size - _TRAILER_BYTES) and all(
                _checksum(file.read(window=window)) == checksum for window, checksum in self._checksums
            )


def tiles_end_by(tiff: Any, size: int) -> bool:
    """Whether every tile of an open TIFF lies within its first `size` bytes. GDAL reads a missing one as empty."""
    for (row, column), _ in tiff.block_windows(1):
        place = [tiff.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", 1) for item in ("OFFSET", "SIZE")]
        if not all(place) or sum(map(int, place)) > size:
            return False
    return True


def _checksum(pixels: NDArray[Any]) -> int:
    if pixels.dtype.kind == "f":
        # An empty tile is not stored, and comes back with GDAL's own spelling of NaN or zero.
        pixels = np.where(np.isnan(pixels), np.nan, pixels + 0)
    return zlib.crc32(np.ascontiguousarray(pixels).data)


@contextmanager
def writing_cog(
    path: Path,
    grid: Grid,
    crs: str | None,
    dtype: DTypeLike,
    *,
    bands: int = 1,
    nodata: float | None = None,
    colours: Sequence[str] = (),
    names: Sequence[str] = (),
    unit: str | None = None,
    tags: Mapping[str, str] | None = None,
    resampling: Literal["average", "nearest", "mode"] = "average",
) -> Iterator[Blocks]:
    """Write a lossless COG, which takes the place of `path` only if the block ends without error.

    `colours` says what each band is to a viewer (`red`, `green`, `blue`, `alpha`, `gray`, `undefined`), and `names`
    describes it. `resampling` makes the overviews: `nearest` or `mode` for classes.
    """
    with replacing(path) as final, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=False):
        draft = final.with_name(f"draft-{final.name}")
        try:
            with _draft(draft, grid, crs, np.dtype(dtype), bands, nodata) as dataset:
                if colours:
                    dataset.colorinterp = [ColorInterp[colour] for colour in colours]
                for band, name in enumerate(names, 1):
                    dataset.set_band_description(band, name)
                if unit:
                    dataset.units = [unit] * bands
                dataset.update_tags(**(tags or {}))
                blocks = Blocks(dataset)
                yield blocks
            rasterio.shutil.copy(
                draft,
                final,
                driver="COG",
                blocksize=TILE_PIXELS,
                compress="deflate",
                level=3,
                num_threads="all_cpus",
                predictor="yes",
                bigtiff="if_safer",
                overview_resampling=resampling,
            )
            if not blocks.are_in(final):
                raise OutputError(f"cannot write {path}: it does not read back as written; is the disk full?")
        except (RasterioError, CPLE_BaseError) as error:
            raise OutputError(f"cannot write {path}: {error.__cause__ or error}") from error
        except SystemError as error:  # rasterio's word for a failure that GDAL gives no reason for
            raise OutputError(f"cannot write {path}: GDAL gave up; is the disk full?") from error


def _draft(path: Path, grid: Grid, crs: str | None, dtype: np.dtype[Any], bands: int, nodata: float | None) -> Any:
    return _open(
        path,
        "w",
        driver="GTiff",
        width=grid.columns,
        height=grid.rows,
        count=bands,
        dtype=dtype.name,
        crs=crs,
        transform=Affine(grid.step, 0, grid.west, 0, -grid.step, grid.north),
        nodata=nodata,
        photometric="minisblack",
        tiled=True,
        blockxsize=TILE_PIXELS,
        blockysize=TILE_PIXELS,
        compress="zstd",
        zstd_level=1,
        sparse_ok=True,
        bigtiff="if_safer",
    )


def _open(path: Path, mode: str = "r", **options: Any) -> Any:
    with warnings.catch_warnings():
        # rasterio takes pixels of size 1 at the origin for a raster without a place.
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        return rasterio.open(path, mode, **options)
