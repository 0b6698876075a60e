"""What the demo town looks like: its true surfaces as triangles, each with a colour and a pattern."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import shapely
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from citydb.demo import site
from citydb.demo.monuments import monument_shapes
from citydb.demo.town import SEED, STOREY, Building, Thing, Town
from citydb.geometry.packed import pack
from citydb.geometry.triangulation import triangulate
from citydb.model import Face, Floats, Ints, Shape
from citydb.reconstruct.contacts import free_edges
from citydb.reconstruct.trees import tree_shape

PATTERN = 128
"""Pixels along each side of a pattern, which repeats."""
PATTERN_M = 4 * STOREY
PLAIN, TILES, WINDOWS, RIBBONS, LANCETS, LEAVES, ON_MAP = range(7)
MAP_HALF_M, MAP_STEP_M = 256.0, 0.25

_ROOFS = [(178, 88, 62), (160, 76, 58), (192, 110, 76), (140, 78, 64), (98, 102, 112), (170, 96, 70)]
_WALLS = [(238, 228, 208), (232, 206, 160), (226, 186, 166), (204, 216, 214), (242, 240, 232), (188, 126, 102)]
_COPPER, _BRICK = (104, 158, 140), (176, 112, 88)
_CROWNS = [(78, 116, 56), (96, 132, 60), (66, 104, 62), (118, 140, 62)]
_STONE, _GRAVEL, _WATER, _ASPHALT, _PAVING = (
    (205, 192, 168),
    (150, 148, 142),
    (74, 112, 128),
    (118, 118, 122),
    (186, 176, 160),
)


@dataclass(frozen=True, slots=True, eq=False)
class Looks:
    """In the town's own coordinates."""

    triangles: Floats
    """(t, 3, 3), facing outwards."""
    colours: NDArray[np.float32]
    """(t, 3)."""
    firsts: Ints
    """(t,): where each one's pattern begins in `pixels`."""
    sides: Ints
    """(t,): of each one's pattern, a power of two."""
    mappings: NDArray[np.float32]
    """(2, t, 4): from a point to its row and its column in the pattern."""
    pixels: NDArray[np.float32]
    """(n, 3): all patterns, as factors of the colour."""

    def at(self, triangles: Ints, points: NDArray[np.float32]) -> NDArray[np.float32]:
        """(n, 3): the colours of points (n, 3) on these triangles."""
        sides = self.sides[triangles]
        place = np.zeros(len(points), np.int64)
        for mapping in self.mappings:
            own = mapping.take(triangles, axis=0)
            place = place * sides + (
                np.floor(np.einsum("ij,ij->i", own[:, :3], points) + own[:, 3]).astype(int) & sides - 1
            )
        return self.colours.take(triangles, axis=0) * self.pixels.take(self.firsts[triangles] + place, axis=0)


def looks_of(town: Town) -> Looks:
    """The same on every run."""
    rng = np.random.default_rng(SEED)
    parts = [(_land(), (255, 255, 255), ON_MAP, 0.0)]
    for building in town.buildings:
        parts += _building(building, rng)
    for thing in town.things:
        if thing.kind == "tree":
            parts.append((_tree(thing), _CROWNS[rng.integers(len(_CROWNS))], LEAVES, 0.0))
        elif thing.kind == "bridge":
            parts.append((Shape("MultiSurface", "2", *_deck(thing)), (255, 255, 255), ON_MAP, 0.0))
    for shape in monument_shapes():
        for on_top, colour, pattern in ((True, _COPPER, TILES), (False, _BRICK, WINDOWS)):
            faces = tuple(face for face in shape.faces if (face.kind == "roof") == on_top)
            parts.append((replace(shape, faces=faces), colour, pattern, float(shape.points[:, 2].min()) + 1))
    packed = pack([part[0] for part in parts])
    cut = triangulate(packed)
    triangles = packed.points[packed.corners[cut.corners]]
    owners = np.searchsorted(packed.shape_starts, cut.faces, "right") - 1
    colours, patterns, levels = (np.array([part[k] for part in parts])[owners] for k in (1, 2, 3))

    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    turn = np.arctan2(normals[:, 0], -normals[:, 1])
    mappings = np.zeros((2, len(triangles), 4), np.float32)
    mappings[0, :, 2], mappings[0, :, 3] = 1, -levels
    mappings[1, :, 0], mappings[1, :, 1] = np.cos(turn), np.sin(turn)
    mappings *= PATTERN / PATTERN_M
    mappings[:, patterns == ON_MAP] = np.array([[(0, 1, 0, MAP_HALF_M)], [(1, 0, 0, MAP_HALF_M)]]) / MAP_STEP_M
    ground = _map(town, rng)
    pixels = np.concatenate([_patterns(rng).reshape(-1, 3), ground.reshape(-1, 3)], dtype=np.float32)
    sides = np.where(patterns == ON_MAP, len(ground), PATTERN)
    return Looks(triangles, colours.astype(np.float32), patterns * PATTERN**2, sides, mappings, pixels)


def _building(building: Building, rng: np.random.Generator) -> list[tuple[Shape, tuple[int, int, int], int, float]]:
    use = building.attributes["use"]
    roof, wall = _ROOFS[rng.integers(len(_ROOFS))], _STONE if use == "church" else _WALLS[rng.integers(len(_WALLS))]
    windows = {"church": LANCETS, "school": RIBBONS, "workshop": RIBBONS}.get(str(use), WINDOWS)
    parts = []
    for part in building.parts.values():
        count, level = len(part.points), np.ptp(part.points[:, 2]) < 1
        points = np.vstack([part.points, part.points * (1, 1, 0) + (0, 0, building.ground - 1)])
        walls = tuple(Face(((b, a, a + count, b + count),)) for a, b in free_edges(part.faces))
        roofs = Shape("MultiSurface", "2", points, tuple(map(Face, part.faces)))
        parts.append((roofs, _GRAVEL if level else roof, PLAIN if level else TILES, 0.0))
        parts.append((Shape("MultiSurface", "2", points, walls), wall, windows, building.ground + 0.4))
    return parts


def _tree(thing: Thing) -> Shape:
    return tree_shape(thing.points, float(site.ground_height(thing.points[-1:, :2])[0]))


def _deck(thing: Thing) -> tuple[Floats, tuple[Face, ...]]:
    (west, south, _), (east, north, _) = thing.points.min(axis=0), thing.points.max(axis=0)
    return _lattice(np.array([west, east]), np.linspace(south, north, 8), site.deck_height)


def _land() -> Shape:
    near = np.arange(-240.0, 241, 6)
    steps = np.concatenate([[-900, -500, -320], near, [320, 500, 900]])
    return Shape("MultiSurface", "2", *_lattice(steps, steps, site.ground_height))


def _lattice(x: Floats, y: Floats, height: Callable[[Floats], Floats]) -> tuple[Floats, tuple[Face, ...]]:
    plan = np.stack(np.meshgrid(x, y), axis=2).reshape(-1, 2)
    firsts = np.arange(len(plan)).reshape(len(y), len(x))[:-1, :-1].ravel().tolist()
    return np.column_stack([plan, height(plan)]), tuple(Face(((k, k + 1, k + 1 + len(x), k + len(x)),)) for k in firsts)


def _noise(rng: np.random.Generator, side: int, cells: int) -> NDArray[np.float32]:
    """(side, side, 1), from about -1 to 1, in blotches of which so many fit along a side."""
    coarse = Image.fromarray(rng.uniform(-1, 1, (cells, cells)).astype(np.float32))
    return np.asarray(coarse.resize((side, side), Image.Resampling.BILINEAR))[..., None]


def _patterns(rng: np.random.Generator) -> Floats:
    """(ON_MAP, PATTERN, PATTERN, 3). Rows rise from the ground."""
    up, along = (np.mgrid[:PATTERN, :PATTERN][..., None] + 0.5) * PATTERN_M / PATTERN

    def openings(spacing: float, width: float, storey: float, sill: float, height: float) -> Floats:
        inside = np.minimum(
            width / 2 - np.abs(along % spacing - spacing / 2), height / 2 - np.abs(up % storey - sill - height / 2)
        )
        glass = (inside / 0.25 + 0.5).clip(0, 1)
        return np.asarray((1 - glass) * (1 + 0.03 * _noise(rng, PATTERN, 12)) + glass * np.array([0.27, 0.34, 0.45]))

    patterns = [
        1 + 0.06 * _noise(rng, PATTERN, 24),
        1 + 0.06 * np.sin(up * 2 * np.pi / 0.75) + 0.08 * _noise(rng, PATTERN, 20),
        openings(3, 1.3, STOREY, 0.8, 1.5),
        openings(4, 3.2, STOREY, 0.9, 1.4),
        openings(4, 1.4, PATTERN_M, 2.4, 8),
        1 + 0.3 * _noise(rng, PATTERN, 16),
    ]
    return np.array([np.broadcast_to(pattern, (PATTERN, PATTERN, 3)) for pattern in patterns])


def _map(town: Town, rng: np.random.Generator) -> NDArray[np.float32]:
    """The ground from above, with south first."""
    side = round(2 * MAP_HALF_M / MAP_STEP_M)
    meadow = np.array([122, 148, 84]) + _noise(rng, 256, 14) * (20, 9, 5) + _noise(rng, 256, 70) * 6
    picture = Image.fromarray(meadow.astype(np.uint8)).resize((side, side), Image.Resampling.BILINEAR)
    pen = ImageDraw.Draw(picture)

    def pixels(geometry: shapely.Geometry) -> list[float]:
        return list(((shapely.get_coordinates(geometry) + MAP_HALF_M) / MAP_STEP_M).ravel().tolist())

    x = np.linspace(-MAP_HALF_M, MAP_HALF_M, 90)
    river = shapely.LineString(np.column_stack([x, site.river_y(x)]))
    pen.polygon(pixels(river.buffer(site.RIVER_WIDTH / 2 + 1.2).exterior), (146, 140, 108))
    pen.polygon(pixels(river.buffer(site.RIVER_WIDTH / 2).exterior), _WATER)
    for building in town.buildings:
        plan = np.concatenate([part.points[:, :2] for part in building.parts.values()])
        pen.polygon(pixels(shapely.multipoints(plan).convex_hull.buffer(1.5, join_style="mitre").exterior), _PAVING)
    pen.polygon(pixels(site.MARKET.exterior), _PAVING)
    for kerb, colour in ((0.4, _PAVING), (-1.0, _ASPHALT)):
        for street in site.STREETS:
            pen.polygon(pixels(street.line.buffer(street.width / 2 + kerb, cap_style="flat").exterior), colour)
    for street in (site.BRIDGE_STREET, site.HIGH_STREET):
        for start in np.arange(2, street.line.length - 4, 7):
            pen.line(pixels(street.line.interpolate([start, start + 3])), (226, 226, 220))
    grain = np.tile((1 + 0.05 * _noise(rng, side // 8, side // 24)) / np.float32(255), (8, 8, 1))
    return np.asarray(np.asarray(picture) * grain, np.float32)
