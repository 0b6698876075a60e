"""What a terminal shows during long work."""

import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest

PROGRAM = """
import click
from citydb.geometry import compiled
from citydb_cli.printing import progress

compiled._folders = lambda: []

@compiled.kernel
def double(number: int) -> int:
    return 2 * number

@click.command()
@click.option("--quiet", is_flag=True)
@click.option("--other-platform", is_flag=True)
def work(quiet, other_platform):
    if other_platform:
        compiled.TESTED = ()
    with progress("doubling") as advance:
        advance(double(3), 7)

work()
"""


@pytest.mark.parametrize("options", [[], ["--other-platform"], ["--quiet"]])
def test_the_bar_counts_and_says_why_the_first_time_is_slow(tmp_path, options):
    (tmp_path / "work.py").write_text(PROGRAM)
    screen, terminal = pty.openpty()
    command, shown = [sys.executable, tmp_path / "work.py", *options], b""
    with subprocess.Popen(command, stderr=terminal, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"}) as process:
        os.close(terminal)
        with suppress(OSError):  # Linux ends a terminal's output with an error.
            while piece := os.read(screen, 4096):
                shown += piece
    os.close(screen)
    assert process.returncode == 0
    assert [b"first time: compiling" in shown, b"6/7" in shown] == ["--quiet" not in options] * 2
