"""Reading windows of images: what has no data, and how often a file is unpacked."""

import numpy as np
import pytest
import rasterio
from PIL import Image

from citydb.city import frame_pixels
from citydb.city.scratch import Scratch
from citydb.formats.frames import FrameFile, open_frame
from citydb.imagery.camera import Camera, View
from citydb.store.photos import StoredPhoto


def stored(path, width, height):
    view = View(Camera("c", width, height, 100, 100, 0, 0), np.zeros(3), np.eye(3))
    return StoredPhoto(0, path.stem, view, None, 0, 1, str(path), 3, 8, False, "")


def test_images_that_do_not_fit_in_memory_together_are_still_unpacked_once(monkeypatch, tmp_path):
    pictures, photos, reads = np.random.default_rng(1).integers(0, 256, (5, 60, 80, 4), np.uint8), [], []
    pictures[..., 3] = np.where(pictures[..., 3] < 30, 0, 255)
    pictures[::2, ..., 3] = 255
    for number, picture in enumerate(pictures):
        Image.fromarray(picture).save(path := tmp_path / f"{number}.png")
        photos.append(stored(path, 80, 60))
    read = FrameFile.read
    monkeypatch.setattr(FrameFile, "read", lambda file, *place: reads.append(file.name) or read(file, *place))
    monkeypatch.setattr(frame_pixels, "CACHE_BYTES", 2 * pictures[0].nbytes)
    frames = frame_pixels.FramePixels(None, photos, 3, {})
    for top, left in ((0, 0), (20, 35), (40, 50)):
        for number, picture in enumerate(pictures[:, top : top + 20, left : left + 30]):
            expected = np.where(picture[..., 3:] > 0, picture[..., :3], np.nan)
            np.testing.assert_array_equal(frames.read(number, 1, 1, top, left, 20, 30), expected)
    assert len(reads) == len(pictures)


def test_a_full_scratch_file_forgets_what_it_writes_over():
    scratch, whole = Scratch(1000), np.s_[:,]
    assert all(scratch.put(key, np.full(size, key, np.uint8)) for key, size in enumerate((300, 300, 300, 400)))
    assert [scratch.get(key, whole) is not None for key in range(4)] == [False, False, True, True]
    assert (scratch.get(2, whole) == 2).all() and scratch.get(3, np.s_[398:,]).tolist() == [3, 3]
    assert not scratch.put(4, np.zeros(1001, np.uint8))


@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_the_mask_of_a_tiff_that_is_packed_as_jpeg_is_respected(tmp_path):
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 64, 32, 3, dtype="uint8", compress="jpeg") as file:
        file.write(np.full((3, 32, 64), 90, np.uint8))
        file.write_mask(np.tile(np.arange(64) >= 16, (32, 1)))
    assert (open_frame(tmp_path / "a.tif", "a.tif").read(2, 0, 0, 16, 32).blank == (np.arange(32) < 8)).all()
