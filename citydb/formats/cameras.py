"""Camera files: interior orientations by name, in YAML or JSON, with Orthority's keys or OpenSfM's."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import orjson

from citydb.errors import InputError, LimitError
from citydb.formats.cells import as_text, shown
from citydb.formats.kinds import inspected
from citydb.formats.text import open_text
from citydb.imagery.camera import Camera

Cameras: TypeAlias = dict[str, Camera | str]
"""By name; for one that cannot be used, the reason."""

MAX_YAML_CHARACTERS = 2 << 20

_DISTORTION = ("k1", "k2", "k3", "p1", "p2")
_OWN_KEYS = frozenset({"type", "im_size", "focal_len", "sensor_size", "cx", "cy", *_DISTORTION})
_HIGHER_TERMS = ("k4", "k5", "k6", "s1", "s2", "s3", "s4", "tx", "ty")


def read_document(path: Path, name: str | None = None) -> Any:
    """The content of a JSON or YAML file. YAML gives all its values as text."""
    name = name or path.name
    with inspected(path, name) as (plain, _):
        text = open_text(plain, name, has_option=False).read()
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError as error:
        if name.lower().endswith("json"):
            raise InputError(f"{name} line {error.lineno} is not valid JSON: {error.msg}") from None
    if len(text) > MAX_YAML_CHARACTERS:
        raise LimitError(f"{name} is not JSON, and as YAML it may have no more than {MAX_YAML_CHARACTERS >> 20} MB")
    import yaml

    try:
        # YAML forbids tabs as indentation, which editors put in unasked.
        return yaml.load(text.expandtabs(4), yaml.BaseLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{name} line {mark.line + 1}" if mark else name
        raise InputError(
            f"{place} is not valid YAML: {getattr(error, 'problem', None) or 'stray characters'}"
        ) from None
    except RecursionError:
        raise LimitError(f"{name} is nested too deeply") from None


def cameras_of(document: Any, file: str) -> Cameras:
    """The cameras of a camera file, or of a reconstruction."""
    if isinstance(document, list):
        parts = [part.get("cameras") for part in document if isinstance(part, dict)]
        document = {name: entry for part in parts if isinstance(part, dict) for name, entry in part.items()}
    if isinstance(document, dict) and "focal_len" in map(str.lower, map(str, document)):
        document = {Path(file).stem: document}
    if not isinstance(document, dict) or not any(isinstance(entry, dict) for entry in document.values()):
        raise InputError(f"{file} holds no camera: it needs a name, and under that im_size, focal_len and sensor_size")
    cameras: Cameras = {}
    for key, entry in document.items():
        if isinstance(entry, dict):
            name = camera_name(key)
            values = {str(field).strip().lower(): value for field, value in entry.items()}
            try:
                cameras[name] = (_opensfm if "width" in values else _photogrammetric)(name, values)
            except ValueError as error:
                cameras[name] = f"{file}, camera {shown(name)}: {error}"
    return cameras


def camera_name(text: object) -> str:
    """Without the `v2 ` that OpenSfM puts before a name in some files and not in others."""
    return as_text(text).replace("\0", "").removeprefix("v2 ")


def _photogrammetric(name: str, values: Mapping[str, Any]) -> Camera:
    """Without a sensor size, the focal length is in lengths of the image's longer side, as the offsets always are."""
    kind = _keyword(values.get("type", "brown"))
    if kind not in ("pinhole", "brown", "opencv"):
        raise ValueError(f"its type is {shown(kind)}; only pinhole, brown and opencv cameras can be used")
    if higher := [key for key in _HIGHER_TERMS if _numbers(values, key, 1, 0.0)[0]]:
        raise ValueError(f"it has the distortion term {higher[0]}; only {', '.join(_DISTORTION)} can be used")
    if unknown := sorted(values.keys() - _OWN_KEYS - set(_HIGHER_TERMS)):
        raise ValueError(f"{shown(unknown[0])} is not one of {', '.join(sorted(_OWN_KEYS))}")
    width, height = _size(*_numbers(values, "im_size", 2))
    longer = max(width, height)
    sensor = _numbers(values, "sensor_size", 2) if "sensor_size" in values else [width / longer, height / longer]
    if min(sensor) <= 0 or not 0.9 < (width / sensor[0]) / (height / sensor[1]) < 1.1:
        raise ValueError("sensor_size must be a width and a height in the proportions of im_size")
    focal = _numbers(values, "focal_len", 2 if isinstance(values.get("focal_len"), list) else 1)
    terms = [_numbers(values, key, 1, 0.0)[0] for key in ("cx", "cy", *_DISTORTION)]
    if kind == "pinhole" and any(terms[2:]):
        raise ValueError("a pinhole camera has no distortion: make its type brown")
    return _camera(name, width, height, (focal[0] * width / sensor[0], focal[-1] * height / sensor[1]), terms)


def _opensfm(name: str, values: Mapping[str, Any]) -> Camera:
    kind = _keyword(values.get("projection_type", "perspective"))
    if kind not in ("perspective", "brown", "radial", "simple_radial"):
        raise ValueError(f"its projection is {shown(kind)}; only perspective, radial and brown cameras can be used")
    width, height = _size(*_numbers(values, "width", 1), *_numbers(values, "height", 1))
    keys = ("focal_x", "focal_y") if "focal_x" in values else ("focal", "focal")
    across, down = (_numbers(values, key, 1)[0] * max(width, height) for key in keys)
    terms = [_numbers(values, key, 1, 0.0)[0] for key in ("c_x", "c_y", *_DISTORTION)]
    return _camera(name, width, height, (across, down), terms)


def _keyword(value: Any) -> str:
    return value[:40].strip().lower() if isinstance(value, str) else "?"


def _camera(name: str, width: int, height: int, focal: tuple[float, float], terms: list[float]) -> Camera:
    longer = max(width, height)
    if not (longer / 10 <= min(focal) and max(focal) <= 25 * longer):
        raise ValueError(
            f"its focal length comes to {focal[0]:.6g} pixels, on an image of {longer}: "
            "give it in the unit of sensor_size or, without that, in lengths of the image's longer side"
        )
    if max(map(abs, terms[:2])) > 0.5 or max(map(abs, terms[2:])) > 1e4:
        raise ValueError("the principal point is an offset from the middle, in lengths of the image's longer side")
    centre = (width - 1) / 2 + terms[0] * longer, (height - 1) / 2 + terms[1] * longer
    return Camera(name, width, height, *focal, *centre, *terms[2:])


def _size(width: float, height: float) -> tuple[int, int]:
    if not all(side.is_integer() and 1 <= side <= 1e6 for side in (width, height)):
        raise ValueError("its width and height must be whole numbers of pixels")
    return int(width), int(height)


def _numbers(values: Mapping[str, Any], key: str, count: int, default: float | None = None) -> list[float]:
    if values.get(key) in (None, ""):
        if default is None:
            raise ValueError(f"it has no {key}")
        return [default]
    items = values[key] if isinstance(values[key], list) else [values[key]]
    if len(items) == count and all(type(item) in (str, int, float) for item in items):
        with suppress(ValueError):
            numbers = [float(re.sub(r"^([-+]?\d+),(\d+)$", r"\1.\2", str(item))) for item in items]
            if all(map(math.isfinite, numbers)):
                return numbers
    raise ValueError(f"{key} must be {'a number' if count == 1 else f'a list of {count} numbers with decimal points'}")
