"""Coordinate systems: their many spellings, the project's frame, and reprojection.

Arrays always hold easting (or longitude) first, whatever order the system's authority prescribes. Heights are in the
unit of the vertical system; without one they are in the plan unit, or in metres beside degrees.
"""

import math
import os
import re
from functools import lru_cache

import numpy as np
from pyproj import CRS, Transformer, datadir, network
from pyproj.exceptions import ProjError

from citydb.errors import CRSError
from citydb.model import Floats, Frame

# A result must not depend on what a remote grid server answers today, whatever PROJ_NETWORK says.
network.set_network_enabled(False)  # type: ignore[attr-defined]
# pyproj's wheels bring their own data folder and then pass over PROJ_DATA, where users keep their grids.
if os.environ.get("PROJ_DATA"):
    datadir.append_data_dir(os.environ["PROJ_DATA"])

SEMI_MAJOR_AXIS_M = 6_378_137.0
"""Of the WGS 84 ellipsoid."""

_SHORT_NAMES = {"CH1903": 21781, "LV03": 21781, "CH1903+": 2056, "LV95": 2056, "WGS84": 4326}
"""Names that files use alone. `CH1903` is properly the datum, but the coordinates that come with it are LV03."""

_ADV_NAMES = {
    **{f"ETRS89_UTM{zone}": 25800 + zone for zone in (31, 32, 33)},
    **{f"DE_DHDN_3GK{strip}": 31464 + strip for strip in (2, 3, 4, 5)},
    "DE_DHHN2016_NH": 7837,
    "DE_DHHN92_NH": 5783,
    "DE_DHHN85_NOH": 5784,
    "DE_SNN76_NH": 5785,
}
"""The German surveying authorities' (AdV) names and their EPSG codes."""

_EPSG_CODE = re.compile(r"EPSG(?:\.xml#|/[\d.]+/|:[\d.]*:|\s*[:_ ]\s*)?(\d{4,})", re.IGNORECASE)


@lru_cache(maxsize=64)
def parse_crs(text: str) -> CRS:
    """The system named by EPSG codes in any of their spellings, an AdV name, an exact name, WKT or a PROJ string."""
    spelled = _respelled(text.strip())
    try:
        crs = CRS.from_user_input(spelled)
    except ProjError:
        crs = None
    # PROJ answers a mere word with the system whose name is most like it: "foo" would be Amersfoort.
    is_name = not re.search(r"[:=\[{]", spelled)
    if crs is None or (is_name and crs.name.casefold() != spelled.casefold()):
        raise CRSError(f"unknown coordinate system {text[:120]!r}: give its code, such as EPSG:7415 or EPSG:2056+5728")
    if not (crs.is_projected or crs.is_geographic or crs.is_geocentric):
        raise CRSError(f"{text[:120]} ({crs.name}) gives no position on the map: name a horizontal system")
    return crs


def _respelled(text: str) -> str:
    if re.search(r"[\[{]|proj=", text):
        return text
    if text.upper() in _SHORT_NAMES:
        return f"EPSG:{_SHORT_NAMES[text.upper()]}"
    if text.lower().startswith(("urn:adv:crs:", "adv:")):
        # A third name is the geoid model that gave the heights, which changes nothing about their datum.
        names = text.rpartition(":")[2].upper().split("*")[:2]
        codes = [str(_ADV_NAMES.get(name, name)) for name in names]
    elif plain := re.fullmatch(r"(?:EPSG\s*:\s*)?(\d+)(?:\s*\+\s*(\d+))?", text, re.IGNORECASE):
        codes = [code for code in plain.groups() if code]
    else:
        codes = _EPSG_CODE.findall(text)
    return "EPSG:" + "+".join(codes) if codes else text


def plan_of(crs: CRS) -> CRS:
    """The horizontal part of a system; a geocentric one has none, and stays whole."""
    if crs.is_compound:
        return crs.sub_crs_list[0]
    return crs.to_2d() if len(crs.axis_info) == 3 and not crs.is_geocentric else crs


def crs_code(crs: CRS) -> str:
    """Authority codes (`EPSG:7415`, `EPSG:2056+5728`), or WKT for a system that has none."""
    if authority := crs.to_authority(min_confidence=90):
        return ":".join(authority)
    codes = [part.to_epsg(min_confidence=90) for part in crs.sub_crs_list]
    return "EPSG:" + "+".join(map(str, codes)) if codes and all(codes) else crs.to_wkt()


@lru_cache(maxsize=64)
def any_frame(text: str) -> Frame:
    """The frame of any system. A degree counts as its length on the equator, so `decimals` still holds millimetres."""
    crs = parse_crs(text)
    plan_unit = height_unit = crs.axis_info[0].unit_conversion_factor
    if crs.is_geographic:
        plan_unit, height_unit = plan_unit * SEMI_MAJOR_AXIS_M, 1.0
    if len(crs.axis_info) == 3:
        height_unit = crs.axis_info[2].unit_conversion_factor
    return Frame(crs_code(crs), crs.name, plan_unit, height_unit)


def project_frame(text: str) -> Frame:
    """The frame of a system that a project can be kept in: a projected one, with or without a vertical part."""
    crs = parse_crs(text)
    if not crs.is_projected:
        kind = "measures in degrees" if crs.is_geographic else "is centred on the earth"
        raise CRSError(
            f"{text[:120]} ({crs.name}) {kind}, and a project needs a map projection: {_suggestion(crs)}."
            " Files in this system can still be added and imported"
        )
    if _measures_depths(crs):
        raise CRSError(f"{text[:120]} ({crs.name}) measures depths: choose a vertical system of heights")
    return any_frame(text)


def _measures_depths(crs: CRS) -> bool:
    return any(axis.direction == "down" for axis in crs.axis_info)


def _suggestion(crs: CRS) -> str:
    area = plan_of(crs).area_of_use
    if area is None or not 0 < area.east - area.west < 12:
        return "use your national grid, or your UTM zone (EPSG:326nn north of the equator, EPSG:327nn south of it)"
    zone = math.floor(((area.west + area.east) / 2 + 180) / 6) + 1
    code = (32600 if area.south + area.north >= 0 else 32700) + zone
    return f"use your national grid, or EPSG:{code} (UTM zone {zone})"


def northing_first(text: str) -> bool:
    """Whether the system's authority puts northing or latitude first, as GML files are meant to follow."""
    first, second = (axis.direction for axis in parse_crs(text).axis_info[:2])
    return first == "north" and second == "east"


def crs_url(text: str) -> str | None:
    """The system's OGC address, as CityJSON wants it; None if it has no code."""
    found = re.fullmatch(r"(\w+):(\w+)(?:\+(\d+))?", any_frame(text).crs)
    if not found:
        return None
    authority, *codes = found.groups()
    urls = [f"https://www.opengis.net/def/crs/{authority}/0/{code}" for code in codes if code]
    return urls[0] if len(urls) == 1 else f"https://www.opengis.net/def/crs-compound?1={urls[0]}&2={urls[1]}"


def _height_datum(crs: CRS) -> str | None:
    """What heights are measured from, if the system says."""
    if crs.is_compound:
        vertical = crs.sub_crs_list[1]
        return vertical.datum.name if vertical.datum else vertical.name
    return "the ellipsoid" if len(crs.axis_info) == 3 else None


class Reprojection:
    """Takes (n, 3) coordinates from one system to another. A point that has no image comes out as infinite.

    `notes` tells of what could only be done approximately; read it after use, as a grid may end within the data.
    """

    def __init__(self, source: str, target: str) -> None:
        self.source, self.target = any_frame(source), any_frame(target)
        self.notes: list[str] = []
        start, end = parse_crs(source), parse_crs(target)
        self._datums = _height_datum(start), _height_datum(end)
        self._rises = tuple(
            -frame.height_unit if _measures_depths(crs) else frame.height_unit
            for frame, crs in ((self.source, start), (self.target, end))
        )
        """Metres upward per unit of z, before and after."""
        self._height_factor = self._rises[0] / self._rises[1]
        shifts_heights = None not in self._datums and self._datums[0] != self._datums[1]
        self._plan: Transformer | None = None
        self._space: Transformer | None = None
        self._heights = _exact_transformer(start, end) if shifts_heights else None
        if shifts_heights and not self._heights:
            self._note_heights()
        if start.is_geocentric or end.is_geocentric:
            self._space = self._heights or self._transformer(plan_of(start).to_3d(), plan_of(end).to_3d())
        elif not plan_of(start).equals(plan_of(end), ignore_axis_order=True):
            self._plan = self._transformer(plan_of(start), plan_of(end))

    def __reduce__(self) -> tuple[type["Reprojection"], tuple[str, str]]:
        return Reprojection, (self.source.crs, self.target.crs)

    @property
    def is_identity(self) -> bool:
        """Whether coordinates come out as they went in."""
        return not (self._plan or self._space or self._heights) and self._height_factor == 1

    def __call__(self, points: Floats) -> Floats:
        """(n, 3) to a new (n, 3)."""
        moved = np.array(points, dtype=np.float64)
        if not len(moved):
            return moved
        x, y, z = moved.T.copy()
        if self._space:
            # A system that was given its third axis here has it in metres.
            start, end = (1.0, 1.0) if self._heights else self._rises
            x, y, z = self._space.transform(x, y, z * start)
            return np.column_stack([x, y, z / end])
        if self._plan:
            moved[:, 0], moved[:, 1] = self._plan.transform(x, y)
        moved[:, 2] *= self._height_factor
        if self._heights:
            shifted = self._heights.transform(x, y, z)[2]
            covered = np.isfinite(shifted)
            moved[covered, 2] = shifted[covered]
            if not covered.all():
                self._note_heights()
        return moved

    def _transformer(self, start: CRS, end: CRS) -> Transformer:
        if exact := _exact_transformer(start, end):
            return exact
        self.notes.append(
            f"PROJ knows no datum shift from {self.source.name} to {self.target.name}, or lacks its grid:"
            " positions may be off by up to a few hundred metres"
        )
        try:
            return Transformer.from_crs(start, end, always_xy=True)
        except ProjError as error:
            raise CRSError(f"coordinates in {self.source.name} cannot be taken to {self.target.name}") from error

    def _note_heights(self) -> None:
        note = (
            f"heights were not shifted from {self._datums[0]} to {self._datums[1]}:"
            " PROJ has no grid for that here; put one from cdn.proj.org in the folder that PROJ_DATA names"
        )
        if note not in self.notes:
            self.notes.append(note)


def _exact_transformer(start: CRS, end: CRS) -> Transformer | None:
    """Without `allow_ballpark=False`, PROJ skips a shift that it cannot make and says nothing."""
    try:
        return Transformer.from_crs(start, end, always_xy=True, allow_ballpark=False)
    except ProjError:
        return None
