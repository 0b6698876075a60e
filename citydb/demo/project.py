"""The demo's project: the town's survey sent through the same readers and engines as any other."""

import tempfile
from pathlib import Path

from citydb.city import querying, reverting
from citydb.city.adding import add_surveys
from citydb.city.csg_trees import add_trees
from citydb.city.images import add_images
from citydb.city.report import Progress, Report
from citydb.city.surface_intake import Inputs
from citydb.city.surface_queries import describe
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
from citydb.store.schema import create_project
from citydb.surface.choice import Wishes

TERRAIN = "terrain"


def build_demo(database: Database, progress: Progress | None = None) -> Report | None:
    """Survey and build the town. None if it is there already: what the user has done to it since is left alone.

    Raises ProjectError, with nothing written, if the database holds any other project.
    """
    frame = project_frame(CRS)
    database.start(create=True)
    with database.transaction() as connection:
        found = read_project(connection)
    if found is None:
        create_project(database, frame)
    elif found[0].frame.crs == frame.crs and _has_town(database):
        return None
    elif found[0].frame.crs != frame.crs or querying.status(database).revision != _terrain_revision(database):
        raise ProjectError(
            f"{database.name} holds a project of yours, which the demo will not write into; "
            "give the demo a folder of its own: citydb --db demo-town demo"
        )
    town = generate()
    with tempfile.TemporaryDirectory() as folder:
        # First, so that the buildings are built only once.
        inputs = Inputs([write_terrain(Path(folder))])
        fit_surface(database, TERRAIN, inputs, Wishes("linear", (4, 4)), terrain=True, operator="demo")
        surveys = [read_survey(path, name=path.name) for path in write_survey(town, Path(folder))]
        report = add_surveys(database, surveys, operator="demo", progress=progress)
        report.units += add_trees(database, [monuments()], operator="demo").units
        # Embedded, so that the project needs no folder of images.
        add_images(database, write_flight(town, Path(folder)), embed=True, operator="demo")
    texture_model(database, operator="demo", progress=progress)
    return report


def _terrain_revision(database: Database) -> int | None:
    """A demo that was interrupted may have left its terrain, and nothing else."""
    return next(
        (each.revision for each in describe(database) if each.sources == [TERRAIN_FILE] and each.revision == 1), None
    )


def _has_town(database: Database) -> bool:
    try:
        reverting.survey_history(database, FILES[1])
    except NotFoundError:
        return False
    return True
