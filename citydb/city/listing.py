"""The result of a query as CSV, JSON or GeoJSON."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import fields
from typing import Any, BinaryIO, TextIO

from citydb.city.querying import Found
from citydb.formats.attribute_columns import MOST_COLUMNS, OTHERS
from citydb.formats.listings import write_csv, write_geojson, write_json
from citydb.model import Frame, Json
from citydb.store.overview import Feature

COLUMNS = ("id", "type", "height", "volume", "roof_area")
DEGREE_DECIMALS = 9


def list_as_csv(stream: TextIO, found: Found) -> None:
    """One row for each feature, with a column for each attribute that any has; the rarest of too many share one."""
    names = found.attribute_names()
    crowded = len(names) > MOST_COLUMNS
    if crowded:
        uses = Counter(name for row in found.rows() for name in row.attributes if name != OTHERS)
        names = sorted(name for name, _ in uses.most_common(MOST_COLUMNS))
    kept = set(names)

    def cells(row: Feature) -> Iterator[Any]:
        yield from (*_figures(row), *map(row.attributes.get, names))
        if crowded:
            yield {name: value for name, value in row.attributes.items() if name not in kept} or None

    write_csv(stream, [*COLUMNS, *map(_column, names), *[OTHERS] * crowded], map(list, map(cells, found.rows())))


def list_as_json(stream: BinaryIO, found: Found) -> None:
    """An array with all that is known of each feature, but for its footprint."""
    names = [each.name for each in fields(Feature) if each.name != "footprint"]
    write_json(stream, ({name: getattr(row, name) for name in names} for row in found.rows()))


def list_as_geojson(stream: TextIO, found: Found, frame: Frame) -> None:
    """The footprints, in longitude and latitude as RFC 7946 asks."""
    import numpy as np
    import shapely

    from citydb.geometry.crs import Reprojection

    to_degrees = Reprojection(frame.crs, "EPSG:4326")

    def features() -> Iterator[tuple[str, Json, str | None]]:
        for row in found.rows(footprints=True):
            footprint = shapely.transform(
                shapely.from_wkb(row.footprint),
                lambda xy: to_degrees(np.pad(xy, ((0, 0), (0, 1))))[:, :2].round(DEGREE_DECIMALS),
            )
            properties = dict(zip(COLUMNS, _figures(row), strict=True))
            properties |= {_column(name): value for name, value in row.attributes.items()}
            yield row.id, properties, shapely.to_geojson(shapely.orient_polygons(footprint))

    write_geojson(stream, features())


def _figures(row: Feature) -> list[Any]:
    return [row.id, row.type, *(None if v is None else round(v, 3) for v in (row.height, row.volume, row.roof_area))]


def _column(attribute: str) -> str:
    return f"attributes.{attribute}" if attribute in COLUMNS else attribute
