"""Height rasters: windows, places, no-data, and files as people save them."""

import numpy as np
import pytest
import rasterio
from pyproj import CRS

from citydb.errors import CRSError, InputError, LimitError
from citydb.formats.rasters import open_rasters

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
GRID = "ncols 3\nnrows 2\nxllcorner 100.0\nyllcorner 200.0\ncellsize 0.5\nNODATA_value -1\n1.5 2.5 -1\n4.5 5.5 6.5\n"


def tiff(path, cells, transform=(2, 0, 1000, 0, -2, 5000), scale=None, **options):
    layout = {"width": cells.shape[1], "height": cells.shape[0], "count": 1, "dtype": cells.dtype}
    with rasterio.open(
        path, "w", "GTiff", transform=transform and rasterio.Affine(*transform), **layout, **options
    ) as f:
        f.write(cells, 1)
        if scale:
            f.scales, f.offsets = scale[:1], scale[1:]
    return path


def cells_of(path):
    with open_rasters([path]) as mosaic:
        (raster,) = mosaic.rasters
        return raster.read(0, 0, raster.rows, raster.columns)


@pytest.mark.parametrize(
    "transform", [(2, 0, 1000, 0, -2, 5000), (2, 0, 1000, 0, 3, 5000), (1.6, 1.2, 0, 1.2, -1.6, 0)]
)
def test_a_plane_is_found_at_its_places_however_the_grid_lies(tmp_path, transform):
    a, b, c, d, e, f = transform
    rows, columns = np.mgrid[:30, :1500] + 0.5
    x, y = a * columns + b * rows + c, d * columns + e * rows + f
    with open_rasters([tiff(tmp_path / "a.tif", 300 + x / 10 + y / 50, transform)]) as mosaic:
        points = np.concatenate(list(mosaic.points()))
        assert len(points) == 45_000
        assert points[:, 2] == pytest.approx(300 + points[:, 0] / 10 + points[:, 1] / 50)
        between = np.column_stack([x[5, 1:-1], y[5, 1:-1]]) + 0.4
        assert mosaic.sample(between, smooth=True) == pytest.approx(300 + between @ [0.1, 0.02])
        assert mosaic.sample(between) == pytest.approx(300 + (between - 0.4) @ [0.1, 0.02])
        assert np.isnan(mosaic.sample(np.array([[-1e4, 0], [np.inf, 0]]))).all()


@pytest.mark.parametrize(("hole", "declared"), [(7, 7), *((v, None) for v in (-9999, -999.9, 3.4e38, np.nan, 0))])
def test_no_data_declared_or_not(tmp_path, hole, declared):
    cells = np.full((20, 20), 412.5, np.float32)
    cells[:, :8] = hole
    found = cells_of(tiff(tmp_path / "a.tif", cells, nodata=declared))
    assert np.isnan(found[:, :8]).all() and (found[:, 8:] == 412.5).all()


@pytest.mark.parametrize("height", [9999, -99])
def test_a_usual_no_data_value_amid_the_heights_is_one_of_them(tmp_path, height):
    cells = np.array([[height - 1, height, height + 1, -32768, -9999]], np.int16)
    found = cells_of(tiff(tmp_path / "a.tif", cells, nodata=-32768))
    np.testing.assert_array_equal(found, [[height - 1, height, height + 1, np.nan, np.nan]])


def test_level_ground_at_zero_is_a_height(tmp_path):
    cells = np.zeros((20, 20), np.float32)
    cells[3:15, 3:15] = 12
    assert (cells_of(tiff(tmp_path / "a.tif", cells)) == cells).all()


def test_scale_and_offset(tmp_path):
    found = cells_of(tiff(tmp_path / "a.tif", np.array([[9999, 150, -32768]], np.int16), scale=(0.01, 400)))
    np.testing.assert_allclose(found, [[499.99, 401.5, np.nan]])


def test_later_files_fill_what_earlier_ones_lack(tmp_path):
    first = tiff(tmp_path / "a.tif", np.array([[1, np.nan]]), crs="EPSG:28992")
    second = tiff(tmp_path / "b.tif", np.array([[5.0, 6, 7]]))
    with open_rasters([first, second]) as mosaic:
        assert mosaic.sample(np.array([[1001.0, 4999], [1003, 4999], [1005, 4999]])).tolist() == [1, 6, 7]
        assert (mosaic.crs, mosaic.bounds) == ("EPSG:28992", (1000, 4998, 1006, 5000))
    other = tiff(tmp_path / "c.tif", np.ones((1, 1)), crs="EPSG:2056")
    with pytest.raises(CRSError, match=r"a\.tif is in .* and c\.tif in"), open_rasters([first, other]):
        pass


@pytest.mark.parametrize("code", [31467, 3006])
def test_a_prj_and_a_geotiff_agree_on_a_system_with_northing_first(tmp_path, code):
    (tmp_path / "b.asc").write_text(GRID)
    (tmp_path / "b.prj").write_text(CRS(code).to_wkt("WKT1_ESRI"))
    with open_rasters([tiff(tmp_path / "a.tif", np.ones((1, 1)), crs=f"EPSG:{code}"), tmp_path / "b.asc"]) as mosaic:
        assert mosaic.crs == f"EPSG:{code}"


def test_world_file_and_prj(tmp_path):
    path = tiff(tmp_path / "a.tif", np.ones((2, 2)), None)
    with pytest.raises(InputError, match="does not say where"):
        cells_of(path)
    (tmp_path / "a.tfw").write_text("2\n0\n0\n-2\n1001\n4999\n")
    (tmp_path / "a.prj").write_text(CRS(28992).to_wkt("WKT1_ESRI"))
    with open_rasters([path]) as mosaic:
        assert (mosaic.crs, mosaic.bounds) == ("EPSG:28992", (1000, 4996, 1004, 5000))


@pytest.mark.parametrize(
    "data",
    [
        GRID.encode(),
        GRID.upper().replace("\n", "\r\n").encode("utf-16"),
        GRID.replace(".", ",").encode("utf-8-sig"),
        GRID.replace(" ", ",").encode(),
        ("Höhen 2024\n\n" + GRID.replace(" ", "\t").replace("\n", "\n\n")).encode("cp1252"),
        GRID.replace("corner 100.0", "center 100.25").replace("2.5 -1\n", "2.5\nnull ").rstrip().encode(),
    ],
)
def test_ascii_grids_as_people_save_them(tmp_path, data):
    (tmp_path / "a.txt").write_bytes(data)
    np.testing.assert_array_equal(cells_of(tmp_path / "a.txt"), [[1.5, 2.5, np.nan], [4.5, 5.5, 6.5]])
    with open_rasters([tmp_path / "a.txt"]) as mosaic:
        assert mosaic.bounds == (100, 200, 101.5, 201)


def test_an_ascii_grid_of_several_blocks(tmp_path):
    cells = np.random.default_rng(1).integers(1, 4000, (600, 400)) / 4
    np.savetxt(
        tmp_path / "a.asc",
        cells,
        "%.2f",
        header="ncols 400\nnrows 600\nxllcorner 0\nyllcorner 0\ncellsize 1",
        comments="",
    )
    assert (cells_of(tmp_path / "a.asc") == cells).all()


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        (GRID.replace("5.5", "5.S"), InputError, "line 8: '5.S' is not a height"),
        (GRID[:-5], InputError, "has 5 heights"),
        (GRID + "7", InputError, "more heights"),
        (GRID.replace("cellsize 0.5\n", ""), InputError, "no cellsize"),
        (GRID.replace("ncols 3", "ncols 3000000"), LimitError, "split it"),
        ('<VRTDataset rasterXSize="1" rasterYSize="1"/>', InputError, "not a GeoTIFF or an ASCII grid"),
        ("II*\0broken", InputError, "damaged"),
    ],
)
def test_bad_files_are_named_with_the_cause(tmp_path, text, error, message):
    (tmp_path / "a.asc").write_text(text)
    with pytest.raises(error, match=f"a.asc.*{message}"):
        cells_of(tmp_path / "a.asc")
