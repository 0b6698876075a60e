"""Two buildings of the demo town that are drawn as CSG trees, as no roof points could describe them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from citydb.csg.evaluation import evaluate
from citydb.demo.fieldwork import CRS, placed
from citydb.demo.site import ground_height
from citydb.formats.csg_json import Drawing, drawing_of
from citydb.geometry.crs import project_frame
from citydb.model import Shape

SOURCE = "monuments.json"


def monuments() -> Drawing:
    """As `citydb csg add` reads them."""
    buildings = [
        _standing("market-hall", -25, 32, _market_hall(), name="Market Hall", use="shop", year_built=1862),
        _standing("water-tower", 141, 105, _water_tower(), name="Water Tower", use="utility", year_built=1904),
    ]
    return drawing_of(buildings, SOURCE)


def monument_shapes() -> list[Shape]:
    """Their solids, in the town's own coordinates."""
    origin, *tips = placed(np.vstack([np.zeros(3), np.eye(3)]))
    shapes = [evaluate(building.tree, project_frame(CRS)) for building in monuments().buildings]
    return [replace(shape, points=(shape.points - origin) @ (np.array(tips) - origin).T) for shape in shapes]


def _market_hall() -> dict[str, Any]:
    """A vault with a cross gable, on arcades."""
    arch = {"type": "barrel", "length": 20, "width": 3.6, "height": 4, "rise": 1.8, "rotation": 90}
    body = [
        {"name": "vault", "type": "barrel", "length": 28, "width": 12, "height": 7.5, "rise": 4},
        {"name": "portal", "type": "gable", "length": 15, "width": 7, "height": 9, "slope": 45, "rotation": 90},
    ]
    arches = [arch | {"name": f"arch{n}", "at": [x, 0]} for n, x in enumerate((-10.5, -5.8, 0, 5.8, 10.5), 1)]
    return {"type": "difference", "of": [{"name": "body", "type": "union", "of": body}, *arches]}


def _water_tower() -> dict[str, Any]:
    parts = [
        {"name": "shaft", "type": "cylinder", "radius": 3.2, "height": 20},
        {"name": "tank", "type": "cylinder", "radius": 5.5, "height": 7, "at": [0, 0, 20]},
        {"name": "cap", "type": "cone", "radius": 6, "height": 5, "at": [0, 0, 27]},
        {"name": "pump-house", "type": "half_hip", "length": 9, "width": 5, "height": 4, "at": [-5, 0]}
        | {"slope": 45, "hip_height": 1.2},
    ]
    return {"type": "union", "of": parts}


def _standing(id_: str, x: float, y: float, tree: dict[str, Any], **attributes: object) -> dict[str, Any]:
    """On the lowest ground near a place in the town, and square to the town's axes."""
    ground = float(ground_height(np.array([(x + dx, y + dy) for dx in (-14, 14) for dy in (-7, 7)], float)).min())
    origin, east = placed(np.array([(x, y, ground), (x + 1, y, ground)]))
    rotation = round(math.degrees(math.atan2(east[1] - origin[1], east[0] - origin[0])), 2)
    return {"id": id_, "attributes": attributes, "at": origin.round(2).tolist(), "rotation": rotation, "tree": tree}
