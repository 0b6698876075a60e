"""Photographs as files: TIFF, JPEG, PNG and JPEG 2000 of any size, read a window at a time.

GDAL sees only local files, through the one driver that their first bytes call for, and none of the files beside them.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import MemoryFile
from rasterio.windows import Window

from citydb.errors import InputError, LimitError

SUFFIXES = (".tif", ".tiff", ".jpg", ".jpeg", ".png", ".jp2")
MAX_SIDE = 200_000
MAX_BANDS = 16
MAX_BLOCK_BYTES = 1 << 30
"""Of one strip or tile, which can only be unpacked whole."""
THUMBNAIL_SIDE = 64

_DRIVERS = {
    rb"II[*+]\x00|MM\x00[*+]": "GTiff",
    rb"\xff\xd8\xff": "JPEG",
    rb"\x89PNG": "PNG",
    rb"\x00\x00\x00\x0cjP  ": "JP2OpenJPEG",
}
_GDAL = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_PAM_ENABLED": "NO",
    "GDAL_CACHEMAX": 64 << 20,
    # Without these two, a JPEG or a PNG that is cut short is read as if it were whole.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "YES",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
}
_TILED_PIECE = 512
_STRIP_BYTES, _STREAM_BYTES = 16 << 20, 128 << 20


@dataclass(frozen=True, slots=True, eq=False)
class FrameFile:
    """A photograph. It holds nothing open."""

    name: str
    source: Path | bytes
    width: int
    height: int
    bands: tuple[int, ...]
    """The numbers of all but alpha, with red, green and blue first."""
    dtype: str
    alpha: int | None
    nodata: float | None
    masked: bool
    """Whether it holds a mask, which is how a TIFF that is packed as JPEG marks where it has no data."""
    tiled: bool
    streamed: bool
    """Whether it can only be unpacked from its start."""
    trusted: bool
    """False if it names another file as its overview."""

    @property
    def bits(self) -> int:
        """Of each band."""
        return 8 * np.dtype(self.dtype).itemsize

    def size(self, reduction: int) -> tuple[int, int]:
        """Rows and columns at a reduction. A last row or column that is not whole is left off."""
        return max(1, self.height // reduction), max(1, self.width // reduction)

    def piece(self, reduction: int) -> tuple[int, int]:
        """The rows and columns that are best read at once."""
        if self.tiled:
            return _TILED_PIECE, _TILED_PIECE
        columns = self.size(reduction)[1]
        row_bytes = columns * len(self.bands) * self.bits // 8
        return max(16, (_STREAM_BYTES if self.streamed else _STRIP_BYTES) // row_bytes), columns

    def read(self, reduction: int, row: int, column: int, rows: int, columns: int) -> "Pixels":
        """A window of the image averaged down by `reduction`, in that image's rows and columns."""
        window = Window(column * reduction, row * reduction, columns * reduction, rows * reduction)
        return self._read(window, rows, columns)

    def thumbnail(self) -> NDArray[np.uint16]:
        """(rows, columns, bands) of the whole frame, with 0 for no data."""
        pixels = self._read(None, *(min(side, THUMBNAIL_SIDE) for side in (self.height, self.width)))
        return np.where(False if pixels.blank is None else pixels.blank[..., None], 0, pixels.values).astype(np.uint16)

    def _read(self, window: Window | None, rows: int, columns: int) -> "Pixels":
        bands = [*self.bands, *([self.alpha] if self.alpha else [])]
        values = np.empty((rows, columns, len(bands)), self.dtype)
        blank = None
        with _dataset(self.source, self.name, self.trusted) as file:
            file.read(bands, out=values.transpose(2, 0, 1), window=window, resampling=Resampling.average)
            if self.masked:
                blank = file.read_masks(1, out_shape=(rows, columns), window=window) == 0
        if self.alpha:
            values, blank = values[..., :-1], values[..., -1] == 0
        elif self.nodata is not None and not self.masked:
            blank = np.logical_and.reduce([values[..., band] == self.nodata for band in range(len(bands))])
        return Pixels(values, blank if blank is not None and blank.any() else None)


@dataclass(frozen=True, slots=True, eq=False)
class Pixels:
    """A part of a photograph."""

    values: NDArray[Any]
    """(rows, columns, bands)."""
    blank: NDArray[np.bool_] | None
    """Where it has no data, if anywhere."""

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self.values.nbytes + (0 if self.blank is None else self.blank.nbytes)


def open_frame(source: Path | bytes, name: str) -> FrameFile:
    """Look at a file, or at the bytes of one."""
    with _dataset(source, name, trusted=True) as file:
        meanings, dtype = list(file.colorinterp), file.dtypes[0]
        if max(file.width, file.height) > MAX_SIDE or file.count > MAX_BANDS:
            raise LimitError(f"{name} has more than {MAX_SIDE:,} pixels to a side, or more than {MAX_BANDS} bands")
        if min(file.width, file.height) < 8:
            raise InputError(f"{name} has only {file.width} by {file.height} pixels")
        if dtype not in ("uint8", "uint16") or ColorInterp.palette in meanings:
            held = "a palette" if ColorInterp.palette in meanings else f"values of type {dtype}"
            raise InputError(f"{name} has {held}; save it with 8 or 16 bits to a band")
        rows, columns = file.block_shapes[0]
        if rows * columns * file.count * np.dtype(dtype).itemsize > MAX_BLOCK_BYTES:
            raise LimitError(f"{name} is stored in blocks of more than {MAX_BLOCK_BYTES >> 20:,} MB; save it tiled")
        alpha = meanings.index(ColorInterp.alpha) + 1 if ColorInterp.alpha in meanings[1:] else None
        order = {ColorInterp.red: 0, ColorInterp.green: 1, ColorInterp.blue: 2}
        bands = sorted((b for b in file.indexes if b != alpha), key=lambda band: order.get(meanings[band - 1], 3))
        layout = (columns < file.width, file.driver in ("JPEG", "PNG"), not file.tags(ns="OVERVIEWS"))
        blanks = (alpha, file.nodata, file.mask_flag_enums[0] == [MaskFlags.per_dataset])
        return FrameFile(name, source, file.width, file.height, tuple(bands), dtype, *blanks, *layout)


@contextmanager
def _dataset(source: Path | bytes, name: str, trusted: bool) -> Iterator[Any]:
    head = source[:16] if isinstance(source, bytes) else _head(source)
    driver = next((driver for mark, driver in _DRIVERS.items() if re.match(mark, head)), None)
    if driver is None:
        raise InputError(f"{name} is not a TIFF, JPEG, PNG or JPEG 2000 image" if head else f"{name} is empty")
    # Not within catch_warnings, which threads cannot share.
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
    options = {} if trusted else {"OVERVIEW_LEVEL": "NONE"}
    try:
        with rasterio.Env(**_GDAL), ExitStack() as stack:
            path = stack.enter_context(MemoryFile(source)).name if isinstance(source, bytes) else source.resolve()
            yield stack.enter_context(rasterio.open(path, driver=driver, sharing=False, **options))
    except (RasterioError, UnicodeDecodeError) as error:
        cause = str(error.__cause__ or error).rpartition(": ")[2]
        raise InputError(f"{name} is a damaged or incomplete image: {cause}") from None


def _head(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path} is not a file" if path.exists() else f"{path} does not exist")
        with path.open("rb") as file:
            return file.read(16)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
