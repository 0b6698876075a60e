"""The public Python API: one method for each command, over the same use cases."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

from citydb.city import querying
from citydb.errors import InputError
from citydb.model import Box, Floats, Json
from citydb.store.database import Database
from citydb.store.selection import Selection
from citydb.survey import Sigma

if TYPE_CHECKING:
    from datetime import datetime
    from typing import Literal

    from numpy.typing import ArrayLike

    from citydb.city.editing import Edit
    from citydb.city.exporting import ExportReport
    from citydb.city.images import ImagesReport
    from citydb.city.importing import ImportReport
    from citydb.city.ortho import OrthoReport
    from citydb.city.report import Report
    from citydb.city.surface_change import SurfaceReport
    from citydb.city.surface_export import SurfaceExport
    from citydb.city.texturing import TextureReport
    from citydb.city.tile_export import Exported
    from citydb.store.history import Step
    from citydb.store.jobs import Job
    from citydb.store.overview import Feature, Status, UnitRow

File: TypeAlias = str | os.PathLike[str]


def connect(db: File | None = None, *, crs: str | None = None, operator: str | None = None) -> City:
    """Open a project: `db` is a postgresql:// URL or a folder, by default `$CITYDB_DB`, then `./.citydb`.

    With `crs`, the project is created if it does not exist. `operator` is the name that changes are recorded under.
    """
    database = Database(db)
    try:
        if crs is not None:
            from citydb.geometry.crs import project_frame
            from citydb.store.schema import create_project

            create_project(database, project_frame(crs))
        _ = database.project
    except BaseException:
        database.close()
        raise
    return City(database, operator)


class City:
    """An open project. Get one from `connect`. Each change is one transaction, and threads may share a City."""

    def __init__(self, database: Database, operator: str | None = None) -> None:
        self._database, self._operator = database, operator

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections. A private database keeps running."""
        self._database.close()

    @property
    def url(self) -> str:
        """The database's URL, for SQL with any driver."""
        return self._database.url

    def add(
        self,
        *files: File,
        engine: str = "auto",
        sigma: Sigma | tuple[float, float] | None = None,
        crs: str | None = None,
        columns: str | None = None,
        layers: Sequence[str] = (),
        encoding: str | None = None,
        footprints: File | None = None,
        footprint_id: str | None = None,
        roi: File | None = None,
        queue: bool = False,
    ) -> Report:
        """Store measurement files and build what they touch. A unit that fails is in the report; it raises nothing.

        With `queue`, the building is left to the workers, as the report's `job`.
        """
        from citydb.city.adding import add_surveys
        from citydb.formats.areas import read_areas
        from citydb.formats.measurements import read_survey

        return add_surveys(
            self._database,
            [read_survey(Path(file), columns=columns, layers=layers, encoding=encoding) for file in files],
            engine=engine,
            sigma=Sigma(*sigma) if isinstance(sigma, Sequence) else sigma,
            crs=crs,
            footprints=read_areas(Path(footprints), id_field=footprint_id) if footprints else None,
            roi=read_areas(Path(roi), named=False) if roi else None,
            queue=queue,
            operator=self._operator,
        )

    def import_models(self, *files: File, crs: str | None = None) -> ImportReport:
        """Store finished models, each feature in place of any with its id."""
        from citydb.city.importing import import_models

        return import_models(self._database, [Path(file) for file in files], crs=crs, operator=self._operator)

    def csg_add(self, *buildings: File | Json, crs: str | None = None) -> Report:
        """Store CSG buildings, from files or from values of the same form."""
        from citydb.city.csg_trees import add_trees
        from citydb.formats.csg_json import drawing_of, read_drawing

        drawings = [
            drawing_of(dict(b), "Python") if isinstance(b, Mapping) else read_drawing(Path(b)) for b in buildings
        ]
        return add_trees(self._database, drawings, crs=crs, operator=self._operator)

    def csg_show(self, id: str) -> dict[str, Any]:
        """A CSG building, in the form that `csg_add` takes."""
        from citydb.city.csg_trees import tree_detail

        return tree_detail(self._database, id).as_json()

    def csg_set(self, id: str, changes: Json) -> Report:
        """Change a CSG building's parameters, as in `{"nave.slope": 50}`, and build it again."""
        from citydb.city.csg_trees import set_parameters

        return set_parameters(self._database, id, changes, operator=self._operator)

    def csg_extract(
        self,
        *heights: File,
        dtm: File | None = None,
        footprints: File | None = None,
        footprint_id: str | None = None,
        ignore_classes: bool = False,
        crs: str | None = None,
    ) -> Report:
        """Find buildings in surface models or point clouds, and store them in place of those found there before."""
        from citydb.city.extracting import extract_buildings
        from citydb.formats.areas import read_areas

        return extract_buildings(
            self._database,
            [Path(file) for file in heights],
            dtm=[Path(dtm)] if dtm else [],
            footprints=read_areas(Path(footprints), id_field=footprint_id) if footprints else None,
            ignore_classes=ignore_classes,
            crs=crs,
            operator=self._operator,
        )

    def surface_fit(
        self,
        name: str,
        *files: File,
        wavelet: str | None = None,
        resolution: float | None = None,
        classes: Collection[int] | None = None,
        sigma: float | None = None,
        footprints: File | None = None,
        break_lines: File | None = None,
        conditions: File | None = None,
        crs: str | None = None,
        terrain: bool = False,
    ) -> SurfaceReport:
        """Fit a wavelet surface, in place of any of that name. What is not given is chosen by cross-validation."""
        from citydb.city.surface_intake import Inputs
        from citydb.city.surfaces import fit_surface
        from citydb.surface.choice import Wishes

        walls, lines, bound = ([Path(file)] if file else [] for file in (footprints, break_lines, conditions))
        inputs = Inputs([Path(file) for file in files], walls, lines, bound, classes, sigma, crs)
        wishes = Wishes(wavelet, None if resolution is None else (resolution, resolution))
        return fit_surface(self._database, name, inputs, wishes, terrain=terrain, operator=self._operator)

    def surface_add(
        self,
        name: str,
        *files: File,
        classes: Collection[int] | None = None,
        sigma: float | None = None,
        crs: str | None = None,
    ) -> SurfaceReport:
        """Add points to a surface, and refit the windows that they touch."""
        from citydb.city.surface_intake import Inputs
        from citydb.city.surfaces import add_to_surface

        inputs = Inputs([Path(file) for file in files], classes=classes, sigma=sigma, crs=crs)
        return add_to_surface(self._database, name, inputs, operator=self._operator)

    def surface_sample(self, name: str, places: ArrayLike) -> Floats:
        """(n, 2) heights and standard deviations at (n, 2) places; NaN where the surface has none."""
        from citydb.city.surface_queries import sample

        return sample(self._database, name, places)

    def surface_export(
        self, name: str, out: File, *, bbox: Box | None = None, resolution: float | None = None
    ) -> SurfaceExport:
        """Write a surface, or a box of it, as .tif, .glb or .png."""
        from citydb.city.surface_export import export_surface

        return export_surface(self._database, name, Path(out), bbox=bbox, resolution=resolution)

    def export(
        self,
        out: File,
        *,
        bbox: Box | None = None,
        where: str | None = None,
        lod: str | None = None,
        crs: str | None = None,
    ) -> ExportReport | Exported:
        """Write the model in the format that the name ends in; `DIR/tileset.json` writes 3D Tiles."""
        path, selection = Path(out), Selection(bbox, where) if bbox or where else None
        if path.name != "tileset.json":
            from citydb.city.exporting import export_model

            return export_model(self._database, path, selection, lod=lod, crs=crs)
        if lod or crs:
            raise InputError("lod and crs do not apply to 3D Tiles, which have their own levels and system")
        from citydb.city.tile_export import export_tiles

        return export_tiles(self._database, path, selection)

    def add_images(
        self,
        *files: File,
        camera: File | None = None,
        crs: str | None = None,
        angles: Literal["degrees", "gon", "radians"] | None = None,
        prefix: str = "",
        embed: bool = False,
    ) -> ImagesReport:
        """Store oriented images. `files` are their orientation files and, unless they are beside those, the images."""
        from citydb.city.images import add_images

        return add_images(
            self._database,
            [Path(file) for file in files],
            camera=Path(camera) if camera else None,
            crs=crs,
            angles=angles,
            prefix=prefix,
            embed=embed,
            operator=self._operator,
        )

    def texture(
        self, *ids: str, bbox: Box | None = None, where: str | None = None, resolution: float | None = None
    ) -> TextureReport:
        """Texture these features, or all and the ground, from the stored images."""
        from citydb.city.texturing import texture_model

        selection = Selection(bbox, where, ids or None)
        return texture_model(self._database, selection, resolution=resolution, operator=self._operator)

    def ortho(
        self,
        out: File,
        *,
        dsm: File | None = None,
        bbox: Box | None = None,
        resolution: float | None = None,
        time: datetime | None = None,
        sun: tuple[float, float] | None = None,
        lighten: bool = False,
    ) -> OrthoReport:
        """Write a true orthoimage, and its masks beside it."""
        from citydb.city.ortho import write_ortho

        return write_ortho(
            self._database,
            Path(out),
            dsm=[dsm] if dsm else [],
            bbox=bbox,
            resolution=resolution,
            time=time,
            sun=sun,
            lighten=lighten,
        )

    def status(self) -> Status:
        """What the project holds."""
        return querying.status(self._database)

    def buildings(self, *, bbox: Box | None = None, where: str | None = None) -> Iterator[Feature]:
        """The buildings that touch the box and meet the filter, as of one moment."""
        with querying.find(self._database, Selection(bbox, where), "Building") as found:
            yield from found.rows(footprints=True)

    def building(self, id: str) -> Feature:
        """One building, or other feature."""
        return querying.feature_detail(self._database, id).feature

    def review(self) -> list[UnitRow]:
        """The units that failed or need a look."""
        from citydb.city.corrections import review_queue

        return review_queue(self._database)

    def edit(self, unit: str, edit: Edit) -> Report:
        """Correct a unit."""
        from citydb.city.corrections import edit_unit

        return edit_unit(self._database, unit, edit, operator=self._operator)

    def history(self, unit: str) -> list[Step]:
        """The versions of a unit, or of all units of a building."""
        from citydb.city.reverting import unit_history

        return unit_history(self._database, unit)

    def revert(self, unit: str, *, to: int | None = None) -> Report:
        """Take a unit back to its version number `to`, or one step."""
        from citydb.city.reverting import revert_unit

        return revert_unit(self._database, unit, to, operator=self._operator)

    def revert_survey(self, survey: int | str) -> Report:
        """Take back a survey, by its number or the name of its file."""
        from citydb.city.reverting import revert_survey

        return revert_survey(self._database, survey, operator=self._operator)

    def remove(self, *ids: str) -> Report:
        """Remove buildings, other features or units."""
        from citydb.city.removal import remove

        return remove(self._database, ids, operator=self._operator)

    def rebuild(self, *ids: str) -> Report:
        """Build these units or buildings from their measurements again, or all."""
        from citydb.city.rebuilding import rebuild

        return rebuild(self._database, ids, operator=self._operator)

    def job(self, number: int, *, wait: float | None = 0) -> Job:
        """A queued job, once it has ended or failed, or as it is after `wait` seconds. None sets no limit."""
        from citydb.city.jobs import wait_for

        return wait_for(self._database, [number], wait)[0]
