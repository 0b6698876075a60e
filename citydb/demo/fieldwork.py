"""Measuring the demo town as an operator would, noise and two slips included, into measurement files."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from citydb.demo import site
from citydb.demo.roofs import moved
from citydb.demo.town import SEED, Building, Town
from citydb.model import Floats
from citydb.reconstruct.contacts import chains, free_edges, signed_area
from citydb.reconstruct.plan import edges_of
from citydb.reconstruct.roof import Roof
from citydb.survey import BOUNDARY, GROUND, INTERIOR, Sigma

CRS = "EPSG:25832+7837"
GEOID_OFFSET = 47.5
"""Metres from the ellipsoid up to the geoid at the town's place, about."""

FILES = ("demo-ground.csv", "demo-roofs.csv", "demo-corners.csv", "demo-edges.csv", "demo-objects.csv")
TERRAIN_FILE = "demo-terrain.csv"

WRONG_HEIGHT, WRONG_UNIT = "mill-road-18", "church-lane-3"
"""One eave corner of the first is measured 1.3 m too low; the second is given a point of the garden next door."""

_CENTRE, _TURN = (521_400.0, 5_632_200.0), 0.12
_GROUND_SPACING = 15
_TERRAIN_POINTS, _TERRAIN_MARGIN, _RIVER_DEPTH = 14_000, 45, 1.5

Row: TypeAlias = dict[str, Any]


def placed(points: Floats) -> Floats:
    """The town's own coordinates (n, 3) in the CRS."""
    return moved(Roof(points, ()), *_CENTRE, angle=_TURN).points


def write_survey(town: Town, folder: Path) -> list[Path]:
    """Write the files of FILES, one for each way of measuring."""
    operator = _Operator()
    using = {how: [b for b in town.buildings if b.method == how] for how in ("coded", "unordered", "lines")}
    tables = (
        list(operator.ground(using["unordered"] + using["lines"])),
        [row for building in using["coded"] for row in operator.coded(building)],
        [row for building in using["unordered"] for row in operator.unordered(building)],
        [row for building in using["lines"] for row in operator.edges(building)],
        list(operator.things(town)),
    )
    for name, rows in zip(FILES, tables, strict=True):
        with (folder / name).open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list({column: None for row in rows for column in row}))
            writer.writeheader()
            writer.writerows(rows)
    return [folder / name for name in FILES]


def write_terrain(folder: Path) -> Path:
    """Write spot heights of the valley and of the river's bed, for the terrain."""
    operator, margin = _Operator(), _TERRAIN_MARGIN
    low, high = (-site.HALF_WIDTH - margin, site.SOUTH - margin), (site.HALF_WIDTH + margin, site.NORTH + margin)
    plan = operator.rng.uniform(low, high, (_TERRAIN_POINTS, 2))
    inward = np.clip(1 - np.abs(plan[:, 1] - site.river_y(plan[:, 0])) / (site.RIVER_WIDTH / 2 + 4), 0, 1)
    heights = site.ground_height(plan) - _RIVER_DEPTH * np.sin(inward * np.pi / 2) ** 2
    with (folder / TERRAIN_FILE).open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, "xyz")
        writer.writeheader()
        writer.writerows(operator.measure(np.column_stack([plan, heights])))
    return folder / TERRAIN_FILE


class _Operator:
    def __init__(self) -> None:
        self.rng, sigma = np.random.default_rng(SEED), Sigma()
        self.noise = [sigma.plan, sigma.plan, sigma.height]

    def measure(self, points: Floats) -> list[Row]:
        measured = (placed(points) + self.rng.normal(0, self.noise, points.shape)).round(3)
        return [dict(zip("xyz", point, strict=True)) for point in measured.tolist()]

    def ground(self, buildings: list[Building]) -> Iterator[Row]:
        """A grid, and the foot of each of these buildings, whose own files have no ground points."""
        x = np.arange(-site.HALF_WIDTH - 15, site.HALF_WIDTH + 16, _GROUND_SPACING)
        y = np.arange(site.SOUTH - 15, site.NORTH + 31, _GROUND_SPACING)
        plan = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        feet = [(*roof.points[:, :2].mean(axis=0), b.ground) for b in buildings for roof in b.parts.values()]
        for point in self.measure(np.vstack([np.column_stack([plan, site.ground_height(plan)]), feet])):
            yield {"code": GROUND, **point}

    def coded(self, building: Building) -> Iterator[Row]:
        (foot,) = self.measure(np.array([[*next(iter(building.parts.values())).points[0, :2], building.ground]]))
        for name, roof in building.parts.items():
            order, codes = in_order(roof)
            points = roof.points[order]
            if building.id == WRONG_HEIGHT and name == "house":
                points[0, 2] -= 1.3
            if building.id == WRONG_UNIT:
                points, codes = np.vstack([points, 1.5 * points[0] - 0.5 * points.mean(axis=0)]), [*codes, INTERIOR]
            whole = len(building.parts) == 1
            unit = {"unit": building.id if whole else f"{building.id}-{name}", "building": "" if whole else building.id}
            for code, point in zip([*codes, GROUND], [*self.measure(points), foot], strict=True):
                yield {**unit, "code": code, **point, **building.attributes}

    def unordered(self, building: Building) -> Iterator[Row]:
        (roof,) = building.parts.values()
        for point in self.measure(self.rng.permutation(roof.points)):
            yield {"unit": building.id, **point, **building.attributes}

    def edges(self, building: Building) -> Iterator[Row]:
        for roof in building.parts.values():
            for edge in sorted({tuple(sorted(edge)) for rings in roof.faces for edge in edges_of(rings)}):
                ends = enumerate(self.measure(roof.points[list(edge)]), 1)
                yield {f"{axis}{k}": value for k, end in ends for axis, value in end.items()}

    def things(self, town: Town) -> Iterator[Row]:
        for thing in town.things:
            codes = [BOUNDARY] * (len(thing.points) - 1) + [INTERIOR if thing.kind == "tree" else BOUNDARY]
            for code, point in zip(codes, self.measure(thing.points), strict=True):
                yield {"unit": thing.id, "class": thing.kind, "code": code, **point, **thing.attributes}


def in_order(roof: Roof) -> tuple[list[int], Sequence[str]]:
    """The outline, each courtyard, then the interior points, with their codes."""
    following = dict(list(free_edges(roof.faces)))
    rings = sorted(chains(following, sorted(following)), key=lambda ring: -signed_area(roof.points.tolist(), ring))
    coded = {point: f"{BOUNDARY}{k if k > 1 else ''}" for k, ring in enumerate(rings, 1) for point in ring}
    coded |= {point: INTERIOR for point in range(len(roof.points)) if point not in coded}
    return list(coded), list(coded.values())
