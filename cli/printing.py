"""Data goes to standard output; messages and progress go to standard error."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import click

PARTLY_FAILED = 3
"""The exit status for work that was stored although some units or features failed."""

LISTED = 20
"""How many items of a kind a message lists before it only counts them."""


def say(message: str) -> None:
    """Tell the user what was done, unless they asked for quiet."""
    if not _quiet():
        warn(message)


def warn(message: str) -> None:
    """Tell the user something that they should not miss."""
    click.echo(plain(message), err=True)


def warn_of(messages: Sequence[str], rest: str) -> None:
    """Warn of the first few, and say where to find the `rest`."""
    for message in messages[:LISTED]:
        warn(message)
    if len(messages) > LISTED:
        warn(f"... and {len(messages) - LISTED:,} more; {rest}")


def print_json(value: Any) -> None:
    """Print dataclasses, arrays and plain values as JSON."""
    import orjson

    click.echo(orjson.dumps(value, option=orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], decimals: int = 2) -> None:
    """Print aligned columns, numbers to the right. Nothing is wrapped or cut, so that grep works on it."""
    rows = list(rows)
    numeric = [any(type(row[i]) in (int, float) for row in rows) for i in range(len(header))]
    lines = [list(header), *([_cell(value, decimals) for value in row] for row in rows)]
    widths = [max(len(line[i]) for line in lines) for i in range(len(header))]
    for line in lines:
        cells = (c.rjust(w) if right else c.ljust(w) for c, w, right in zip(line, widths, numeric, strict=True))
        click.echo("  ".join(cells).rstrip())


def print_fields(fields: Mapping[str, Any]) -> None:
    """Print names and values, one pair to a line, without those that are None."""
    width = max(map(len, fields))
    for name, value in fields.items():
        if value is not None:
            click.echo(f"{name:{width}}  {_cell(value, 3)}")


def plain(text: str) -> str:
    """The text with its control characters spelled out, so that a file's contents cannot steer the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def counted(number: int, noun: str) -> str:
    """`1 unit`, `2,400 units`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def progress(label: str, *, shown: bool = True) -> Iterator[Callable[[int, int | None], None]]:
    """Give a function to call with the work done and its total. It draws a bar where there is a terminal."""
    if not shown or _quiet() or not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        with _on_compiling(
            lambda: bar.update(task, description=f"{label} (slow the first time: compiling)", refresh=True)
        ):
            yield lambda done, total: bar.update(task, description=label, completed=done, total=total)


@contextmanager
def _on_compiling(tell: Callable[[], None]) -> Iterator[None]:
    import logging

    class Telling(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            tell()

    log, handler = logging.getLogger("citydb.geometry.compiled"), Telling()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _cell(value: Any, decimals: int) -> str:
    if isinstance(value, datetime):
        return f"{value.astimezone():%Y-%m-%d %H:%M:%S}"
    if isinstance(value, list):
        return ",".join(_cell(item, decimals) for item in value)
    return "" if value is None else f"{value:.{decimals}f}" if isinstance(value, float) else plain(str(value))


def _quiet() -> bool:
    return bool(click.get_current_context().find_root().params["quiet"])
