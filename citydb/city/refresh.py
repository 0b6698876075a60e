"""The last step of every change to the measurements: bringing what is derived from them up to date."""

from collections.abc import Collection, Sequence

from citydb.city.building import build
from citydb.city.ground import affected_units
from citydb.city.report import Progress, Report
from citydb.model import Box
from citydb.store.database import Transaction
from citydb.store.measurements import Position
from citydb.store.surfaces import units_on_common_ground
from citydb.store.units import failed_units

MANY_UNITS = 1000
LINES_PER_UNIT = 6


def refresh(
    tx: Transaction,
    report: Report,
    *,
    units: Sequence[int] = (),
    blocks: Sequence[int] = (),
    ground: Sequence[Position] = (),
    progress: Progress | None = None,
) -> None:
    """Build the `units` of points, the `blocks` of lines, and whatever common ground points at `ground` bear on."""
    regrounded, in_reach = affected_units(tx, ground)
    if in_reach:
        from citydb.city.blocks import on_other_ground

        in_reach = on_other_ground(tx, sorted(set(in_reach) - set(blocks)))
    bystanders = {*regrounded, *in_reach} - {*units}
    _build(tx, report, [*units, *regrounded], [*blocks, *in_reach], bystanders, progress)


def reground(tx: Transaction, report: Report, boxes: Sequence[Box], progress: Progress | None = None) -> None:
    """After the terrain has changed in some boxes, in metres: build again what stands there and has no own ground."""
    units, blocks = units_on_common_ground(tx, boxes)
    _build(tx, report, units, blocks, {*units, *blocks}, progress)


def _build(
    tx: Transaction,
    report: Report,
    units: Sequence[int],
    blocks: Sequence[int],
    bystanders: Collection[int],
    progress: Progress | None,
) -> None:
    """`bystanders` are built only for their ground. One that had failed before is no failure of this change."""
    known = failed_units(tx.connection, bystanders)
    built = build(tx, units, progress)
    if blocks:
        from citydb.city.blocks import build_blocks

        built += build_blocks(tx, blocks, progress)
    report.units += [unit for unit in built if not (unit.status == "failed" and unit.id in known)]
    rebuilt = {unit.id for unit in report.units}
    report.unchanged = [unit for unit in report.unchanged if unit.id not in rebuilt]
    if len(report.units) + report.lines / LINES_PER_UNIT >= MANY_UNITS:
        tx.analyze()
    report.revision = tx.made_revision
