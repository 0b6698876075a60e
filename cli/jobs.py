"""citydb jobs, and what other commands say of the jobs that they queue."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from .options import json_option, open_database, operator_option
from .printing import LISTED, PARTLY_FAILED, counted, print_json, print_table, progress, say, warn, warn_of

if TYPE_CHECKING:
    from citydb.store.jobs import Job

_number = click.argument("number", type=int)


@click.group("jobs", invoke_without_command=True)
@click.option(
    "--last", type=click.IntRange(0, 10**6), default=10, show_default=True, help="How many ended jobs to list."
)
@json_option
def command(last: int, as_json: bool) -> None:
    """List, await, retry or cancel what was queued."""
    if click.get_current_context().invoked_subcommand:
        return
    from citydb.city.jobs import list_jobs

    found = list_jobs(open_database(), last)
    if as_json:
        print_json(found)
    elif found:
        rows = ((j.number, j.made_at, j.operator, f"{j.command} {j.summary[:60]}", _state(j)) for j in found)
        print_table(("job", "queued", "operator", "command", "state"), rows)
    else:
        say("there are no jobs")


@command.command()
@click.argument("numbers", metavar="[NUMBER...]", nargs=-1, type=int)
@click.option("--timeout", type=click.FloatRange(0), metavar="SECONDS", help="Give up waiting after this long.")
@json_option
def wait(numbers: tuple[int, ...], timeout: float | None, as_json: bool) -> None:
    """Wait for these jobs, or for all that have not ended, and say how they went.

    Exit status: 0 done, 3 done but for some units, 1 failed, cancelled or not done in time.
    """
    from citydb.city.jobs import list_jobs, wait_for

    database = open_database()
    wanted = numbers or [job.number for job in list_jobs(database)]
    if any(job.active for job in wait_for(database, wanted, 0)):
        _warn_if_alone()
    with progress("waiting") as advance:
        found = wait_for(database, wanted, timeout, advance)
    for job in found:
        warn_of([f"note: {note}" for note in job.notes], "--json lists them")
        warn_of([f"failed: {error}" for error in job.errors], "--json lists them")
        say(f"job {job.number}: {_state(job)}")
    if as_json:
        print_json(found)
    if undone := [job for job in found if job.status != "done"]:
        raise click.ClickException(f"{counted(len(undone), 'job')} not done")
    if any(job.counts.get("failed") or job.counts.get("unread") for job in found):
        click.get_current_context().exit(PARTLY_FAILED)


@command.command()
@_number
def retry(number: int) -> None:
    """Queue the pieces of a job that were given up again, once the cause is mended."""
    from citydb.city.jobs import retry_job

    revived = retry_job(open_database(), number)
    if not revived:
        raise click.ClickException(f"job {number} has no piece that was given up")
    say(f"queued {counted(revived, 'piece')} of job {number} again")
    _warn_if_alone()


@command.command()
@_number
@operator_option
def cancel(number: int, operator: str | None) -> None:
    """End a job. The pieces that workers have in hand are not stored."""
    from citydb.city.jobs import cancel_job

    cancel_job(open_database(), number, operator)
    say(f"cancelled job {number}")


def announce_job(number: int, as_json: bool = False, notes: Sequence[str] = (), faults: Sequence[str] = ()) -> None:
    """Say that work was handed over. If some of its input could not be used, end with the exit status for that."""
    warn_of([f"note: {note}" for note in notes], "--json lists them")
    warn_of([f"not read: {fault}" for fault in faults], "--json lists them")
    say(f"queued as job {number}; follow it with: citydb jobs wait {number}")
    _warn_if_alone()
    if as_json:
        print_json({"job": number, "notes": notes, "faults": faults})
    if faults:
        click.get_current_context().exit(PARTLY_FAILED)


def job_fields(found: Sequence["Job"]) -> dict[str, str]:
    """A line of `citydb status` for each of the first jobs, those with failures first."""
    first = sorted(found, key=lambda job: not job.failed)[:LISTED]
    fields = {f"job {job.number}": f"{job.command} {job.summary[:60]}".rstrip() + f": {_state(job)}" for job in first}
    return fields | ({"more jobs": f"{len(found) - LISTED:,}; citydb jobs lists them"} if found[LISTED:] else {})


def _warn_if_alone() -> None:
    from citydb.city.jobs import count_workers

    if not count_workers(open_database()):
        warn("note: no worker is running; start one with: citydb worker")


def _state(job: "Job") -> str:
    said = [
        job.status if job.status == "done" else f"{job.status}, {job.done:,} of {counted(job.pieces, 'piece')} done"
    ]
    if made := ", ".join(f"{count:,} {name}" for name, count in job.counts.items() if count):
        said.append(made)
    if job.failed:
        said.append(f"{counted(job.failed, 'piece')} given up: {job.errors[0]}")
    return "; ".join(said)
