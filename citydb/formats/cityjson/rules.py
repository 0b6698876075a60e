"""What CityJSON 2.0's schema allows, and the nearest allowed form of a shape that it does not."""

from dataclasses import replace

from citydb.formats.solids import solids_of
from citydb.model import SOLID_TYPES, Shape

LODS = frozenset(f"{whole}{step}" for whole in "0123" for step in ("", ".0", ".1", ".2", ".3"))

_SURFACES = frozenset({"MultiSurface", "CompositeSurface"})
_BODIES = _SURFACES | {"Solid", "CompositeSolid"}
_ANY = _BODIES | {"MultiSolid", "MultiPoint", "MultiLineString", "GeometryInstance"}
_GEOMETRY_TYPES = {
    **dict.fromkeys(("Building", "BuildingPart", "BuildingRoom", "BuildingStorey"), _BODIES),
    **dict.fromkeys(("Tunnel", "TunnelPart", "TunnelHollowSpace", "BridgeRoom"), _BODIES),
    **dict.fromkeys(("BuildingUnit", "Bridge", "BridgePart"), _BODIES | {"MultiPoint"}),
    **dict.fromkeys(("Road", "Railway", "TransportSquare", "Waterway"), _SURFACES | {"MultiLineString"}),
    "CityObjectGroup": _ANY - {"GeometryInstance"},
    "LandUse": _SURFACES,
    "PlantCover": _BODIES | {"MultiSolid"},
    "TINRelief": frozenset({"CompositeSurface"}),
    "WaterBody": _BODIES | {"MultiLineString"},
}


def allows(object_type: str, geometry_type: str) -> bool:
    """Whether an object of this type may have a geometry of that type."""
    return geometry_type in _GEOMETRY_TYPES.get(object_type, _ANY)


def conforming(object_type: str, shape: Shape) -> list[Shape]:
    """The same faces in geometry types that the object may have. Points and lines have no other form."""
    if allows(object_type, shape.type) or shape.type not in SOLID_TYPES | _SURFACES:
        return [shape]
    if shape.type == "MultiSolid" and allows(object_type, "Solid"):
        return solids_of(shape)
    return [replace(shape, type="MultiSurface" if allows(object_type, "MultiSurface") else "CompositeSurface")]


def nearest_lod(lod: str) -> str:
    """The level of detail itself if CityJSON has it; else its whole number, and 3 for CityGML's 4."""
    return lod if lod in LODS else min(lod[:1], "3") if lod[:1].isdigit() else "1"
