import numpy as np

from citydb.formats.solids import solids_of
from citydb.model import Face, Shape


def test_a_solid_keeps_semantics_whose_index_is_spelled_with_a_point():
    surfaces = ({"type": "RoofSurface"}, {"type": "Window", "parent": 2.0}, {"type": "WallSurface"})
    faces = (Face(((0, 1, 2),), "roof", 0, 0, 0.0), Face(((0, 1, 2),), "window", 1, 0, 1.0))
    first, second = solids_of(Shape("MultiSolid", "2", np.eye(3), faces, surfaces))
    assert first.surfaces[first.faces[0].surface] == surfaces[0]
    window = second.surfaces[second.faces[0].surface]
    assert (window["type"], second.surfaces[window["parent"]]) == ("Window", surfaces[2])
