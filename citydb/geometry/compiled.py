"""Compiling hot loops, and keeping their machine code on disk.

Numba compiles a kernel at its first call ever. Later processes link the saved object code with llvmlite alone:
importing Numba and reading its own cache would add about a second and 70 MB to every command. That works because
compiled code here needs no runtime: it uses scalars and tuples only and allocates nothing, and its callers hand in
the arrays to fill. Indices are not checked.

The linking relies on Numba's calling convention and on the layout of NumPy's arrays, so it is used only where it has
been tested. Anywhere else kernels run through Numba's own dispatcher and cache.
"""

import ctypes
import hashlib
import logging
import os
import platform
import struct
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

TESTED = ("cpython", "linux", "x86_64", "0.50", "2")
"""The Python, system, processor, llvmlite release and NumPy generation with which saved code is linked."""

_ENTRY = "citydb_kernel"
_RESULTS = {None: "", int: "q", float: "d", bool: "?"}
_DONE = (0, -2)
"""Numba's status codes for a return with a value and with None."""
_Room = ctypes.c_int64 * 2
_steps: dict[Callable[..., Any], Callable[..., Any]] = {}
"""What compiled code may call, and the source of each."""
_log = logging.getLogger(__name__)


def step(function: Function) -> Function:
    """Mark a function that kernels call."""
    _steps[function] = function
    return function


def kernel(function: Function) -> Function:
    """Run a function as machine code, without the interpreter's lock.

    It takes arrays, numbers and (named) tuples of those, by position, and returns nothing or one number.
    """
    result = _RESULTS[function.__annotations__["return"]]

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if (other := _other_runner(function)) is not None:
            return other(*arguments)
        words: list[int] = []
        entry, _ = _linked(function, _lay_out(arguments, words), result)
        # Numba's calling convention: room for the result and for an exception, then the arguments.
        room = _Room()
        if entry(room, room, struct.pack(f"{len(words)}q", *words)) not in _DONE:
            raise RuntimeError(f"{function.__name__} failed")
        return struct.unpack_from(result, room)[0] if result else None

    _steps[function] = _steps[call] = function
    return cast(Function, call)


@step
def lowest_bit(mask: int) -> int:
    """The place of the lowest bit that is set; one instruction in compiled code."""
    return int(mask & -mask).bit_length() - 1


@cache
def _other_runner(function: Callable[..., Any]) -> Callable[..., Any] | None:
    """What runs the kernel where its saved code is not to be linked."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return np.errstate(all="ignore")(function)
    release = ".".join(import_module("llvmlite").__version__.split(".")[:2])
    if (sys.implementation.name, sys.platform, platform.machine(), release, np.__version__.split(".")[0]) == TESTED:
        return None
    from citydb.geometry.lowering import dispatcher, on_compiling

    runner = dispatcher(function, dict(_steps), _stamp(function))
    on_compiling(runner, lambda: _announce(function))
    return runner


def _announce(function: Callable[..., Any]) -> None:
    _log.info("compiling %s, once for this installation", function.__name__.strip("_"))


def _stamp(function: Callable[..., Any], *facts: object) -> str:
    """A digest of all the source that the function's code can come from, and of these facts."""
    stamp = hashlib.sha256(repr(facts).encode())
    for filename in sorted(_sources(function, {__file__, str(Path(__file__).with_name("lowering.py"))})):
        stamp.update(Path(filename).read_bytes())
    return stamp.hexdigest()[:16]


def _lay_out(values: tuple[Any, ...], words: list[int]) -> tuple[Any, ...]:
    """Add one 64-bit word to the table for each number and array, and return a description of their types."""
    layout: list[Any] = [type(values)]
    for value in values:
        if isinstance(value, np.ndarray):
            words.append(id(value))
            layout.append((value.dtype, value.ndim, value.flags.c_contiguous))
        elif isinstance(value, tuple):
            layout.append(_lay_out(value, words))
        elif isinstance(value, float | np.floating):
            words += struct.unpack("q", struct.pack("d", value))
            layout.append("d")
        else:
            words.append(int(value))
            layout.append("?" if isinstance(value, bool | np.bool_) else "q")
    return tuple(layout)


@cache
def _linked(function: Callable[..., Any], layout: tuple[Any, ...], result: str) -> tuple[Callable[..., int], object]:
    """The kernel's entry point, and the engine that must outlive it."""
    llvm = import_module("llvmlite.binding")
    stamp = _stamp(function, layout, object.__basicsize__, llvm.get_process_triple(), llvm.llvm_version_info)
    name = f"{function.__name__.strip('_')}-{stamp}.o"
    code = _saved(name)
    if code is None:
        from citydb.geometry.lowering import lower

        _announce(function)
        code = _machine(llvm).emit_object(lower(function, layout, result, dict(_steps), _ENTRY))
        _save(name, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(llvm))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    prototype = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_char_p)
    return prototype(engine.get_function_address(_ENTRY)), engine


def _machine(llvm: Any) -> Any:
    """The plainest processor of this architecture, so that saved code also runs on another that shares the folder."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(opt=3, reloc="static", jit=True)


def _sources(function: Callable[..., Any], found: set[str]) -> set[str]:
    """Add the files that the function's code can come from."""
    if function.__code__.co_filename not in found:
        found.add(function.__code__.co_filename)
        for known, source in list(_steps.items()):
            if function.__globals__.get(known.__name__) is known:
                _sources(source, found)
    return found


def _folders() -> list[Path]:
    """Where code is kept: beside the source or, if that is not writable, in the user's cache folder."""
    folders = [Path(__file__).with_name("__pycache__")]
    with suppress(RuntimeError):
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "citydb")
    return folders


def _saved(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            if hashlib.sha256(content[:-32]).digest() == content[-32:]:
                return content[:-32]
    return None


def _save(name: str, code: bytes) -> None:
    """Processes that compile at once each replace the file whole. With no writable folder, each compiles for itself."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as drafts:
                draft = Path(drafts) / name
                draft.write_bytes(code + hashlib.sha256(code).digest())
                draft.replace(folder / name)
            return
