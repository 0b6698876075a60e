"""From a kernel's Python source to machine code, through Numba. Loaded only when `compiled` has no saved code."""

import struct
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from importlib import import_module
from itertools import count
from typing import Any

# Numba's own annotations leave out its extension interface and the options used here.
numba, extending, llvm = map(import_module, ("numba", "numba.extending", "llvmlite.binding"))

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_SCALARS = {"q": numba.int64, "d": numba.float64, "?": numba.boolean}
_DATA_WORD = object.__basicsize__ // struct.calcsize("P")
"""In NumPy's binary interface, an array's object header is followed by its data, rank, dimensions and strides."""


def dispatcher(
    function: Callable[..., Any], steps: Mapping[Callable[..., Any], Callable[..., Any]], stamp: str
) -> Callable[..., Any]:
    """The function as Numba ordinarily compiles it."""
    for known, source in steps.items():
        _register(known, source, bare=False)
    # Numba's cache goes by the name, and would miss a change in a step from another file.
    function.__qualname__ += f"_{stamp}"
    compile_with: Callable[..., Callable[..., Any]] = partial(numba.njit, function, error_model="numpy", nogil=True)
    try:
        return compile_with(cache=True)
    except RuntimeError:  # No folder is writable.
        return compile_with()


def on_compiling(runner: Callable[..., Any], tell: Callable[[], None]) -> None:
    """Have `tell` called whenever a dispatcher finds no code in Numba's cache."""
    events = import_module("numba.core.event")

    class Listener(events.Listener):  # type: ignore[name-defined, misc]
        def on_start(self, event: Any) -> None:
            if event.data["dispatcher"] is runner:
                tell()

        def on_end(self, event: Any) -> None:
            pass

    events.register("numba:compile", Listener())


def lower(
    function: Callable[..., Any],
    layout: Any,
    result: str,
    steps: Mapping[Callable[..., Any], Callable[..., Any]],
    name: str,
) -> Any:
    """An LLVM module in which `name` calls the function on a table of arguments, as `compiled` lays it out."""
    for known, source in steps.items():
        _register(known, source, bare=True)
    arguments = _table_reader(layout)

    def entry(table: int) -> Any:
        return function(*arguments(table))

    returned = _SCALARS[result] if result else numba.void
    compiled = numba.njit(returned(numba.types.CPointer(numba.int64)), no_cpython_wrapper=True, **_OPTIONS)(entry)
    (overload,) = compiled.overloads.values()
    module = llvm.parse_assembly(overload.library.get_llvm_str())
    module.get_function(overload.fndesc.mangled_name).name = name
    needed = [each.name for each in module.functions if each.is_declaration and each.name.startswith(("numba", "NRT"))]
    if needed:
        raise TypeError(f"{function.__name__} cannot be a kernel: it needs Numba's runtime for {', '.join(needed)}")
    return module


@cache
def _register(known: Callable[..., Any], source: Callable[..., Any], *, bare: bool) -> None:
    """Let compiled code call `known`; if `bare`, without Numba's runtime."""
    if known.__name__ == "lowest_bit":
        instruction = import_module("numba.cpython.unsafe.numbers").trailing_zeros
        source = lambda mask: instruction(mask)  # noqa: E731
    options = _OPTIONS if bare else {"error_model": "numpy"}
    extending.overload(known, jit_options=options, strict=False)(lambda *arguments, **keywords: source)


def _type(layout: Any) -> Any:
    if isinstance(layout, str):
        return _SCALARS[layout]
    if isinstance(layout[0], type):
        return numba.types.BaseTuple.from_types([_type(member) for member in layout[1:]], layout[0])
    dtype, dimensions, contiguous = layout
    return numba.types.Array(numba.from_dtype(dtype), dimensions, "C" if contiguous else "A")


def _table_reader(layout: Any) -> Any:
    """A Numba intrinsic that turns the table into the tuple of arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (table,) = arguments

        def word(address: Any, place: int) -> Any:
            start = address if address is table else builder.inttoptr(address, table.type)
            return builder.load(builder.gep(start, [context.get_constant(numba.intp, place)]))

        def value(kind: Any, places: Iterator[int]) -> Any:
            if isinstance(kind, numba.types.BaseTuple):
                return context.make_tuple(builder, kind, [value(member, places) for member in kind])
            source = word(table, next(places))
            if kind == numba.float64:
                return builder.bitcast(source, context.get_value_type(kind))
            if kind in _SCALARS.values():
                return context.cast(builder, source, numba.int64, kind)
            array = context.make_array(kind)(context, builder)
            context.populate_array(
                array,
                data=builder.inttoptr(word(source, _DATA_WORD), array.data.type),
                shape=[word(word(source, _DATA_WORD + 2), axis) for axis in range(kind.ndim)],
                strides=[word(word(source, _DATA_WORD + 3), axis) for axis in range(kind.ndim)],
                itemsize=context.get_abi_sizeof(context.get_data_type(kind.dtype)),
                meminfo=None,
            )
            return array._getvalue()

        return value(signature.return_type, count())

    return extending.intrinsic(lambda context, table: (_type(layout)(table), generate))
