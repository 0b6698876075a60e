"""The demo's project: the town's survey sent through the same readers and engines as any other."""

import tempfile
from pathlib import Path

from citydb.city import reverting
from citydb.city.adding import add_surveys
from citydb.city.csg_trees import add_trees
from citydb.city.images import add_images
from citydb.city.report import Progress, Report
from citydb.city.surface_intake import Inputs
from citydb.city.surfaces import fit_surface
from citydb.city.texturing import texture_model
from citydb.demo.fieldwork import CRS, FILES, TERRAIN_FILE, write_survey, write_terrain
from citydb.demo.flight import write_flight
from citydb.demo.monuments import monuments
from citydb.demo.town import generate
from citydb.errors import NotFoundError, ProjectError
from citydb.formats.measurements import read_survey
from citydb.geometry.crs import project_frame
from citydb.store.database import Database, read_project
from citydb.store.history import Revision
from citydb.store.schema import create_project
from citydb.surface.choice import Wishes

TERRAIN, OPERATOR = "terrain", "demo"


def build_demo(database: Database, progress: Progress | None = None) -> Report | None:
    """Survey and build the town, or go on where that was interrupted. None if it is whole, or the user has changed it.

    Raises ProjectError, with nothing written, if the database holds any other project.
    """
    past = _open_project(database)
    done, has_town = {revision.action for revision in past}, _has_town(database)
    if has_town and ("drape" in done or any(revision.operator != OPERATOR for revision in past)):
        return None
    # Before the town, an interrupted demo can have left only its terrain.
    if not has_town and any(revision.summary != f"{TERRAIN}: {TERRAIN_FILE}" for revision in past):
        raise _refusal(database)
    town, report = generate(), Report()
    with tempfile.TemporaryDirectory() as folder:
        if not has_town:
            # First, so that the buildings are built only once.
            inputs = Inputs([write_terrain(Path(folder))])
            fit_surface(database, TERRAIN, inputs, Wishes("linear", (4, 4)), terrain=True, operator=OPERATOR)
            surveys = [read_survey(path, name=path.name) for path in write_survey(town, Path(folder))]
            report = add_surveys(database, surveys, operator=OPERATOR, progress=progress)
        if "csg add" not in done:
            report.units += add_trees(database, [monuments()], operator=OPERATOR).units
        if "images add" not in done:
            # Embedded, so that the project needs no folder of images.
            add_images(database, write_flight(town, Path(folder)), embed=True, operator=OPERATOR)
    texture_model(database, operator=OPERATOR, progress=progress)
    report.revision = reverting.latest_revisions(database, 1)[0].revision
    return report


def _open_project(database: Database) -> list[Revision]:
    """Make it if there is none, and give what has been done in it."""
    frame = project_frame(CRS)
    database.start(create=True)
    with database.transaction() as connection:
        found = read_project(connection)
    if found is None:
        create_project(database, frame)
    elif found[0].frame.crs != frame.crs:
        raise _refusal(database)
    return reverting.latest_revisions(database, None)


def _refusal(database: Database) -> ProjectError:
    return ProjectError(
        f"{database.name} holds a project of yours, which the demo will not write into; "
        "give the demo a folder of its own: citydb --db demo-town demo"
    )


def _has_town(database: Database) -> bool:
    try:
        reverting.survey_history(database, FILES[1])
    except NotFoundError:
        return False
    return True
