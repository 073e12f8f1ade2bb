"""A saved map in the formats of other programs."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.config import Config
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.distances import DistanceGrid
from elasticfusion_ros.core.geometry.box import EVERYWHERE, Box
from elasticfusion_ros.core.grid import UNKNOWN, OccupancyGrid
from elasticfusion_ros.core.mesh import Mesh
from elasticfusion_ros.errors import ConfigError, InputError, OutputError
from elasticfusion_ros.gpu.devices import Devices
from elasticfusion_ros.graph.atlas import Mode
from elasticfusion_ros.io.exports.cloud_files import write_las, write_pcd
from elasticfusion_ros.io.exports.distance_files import write_bt, write_esdf
from elasticfusion_ros.io.exports.export import (
    RESULT_FILES,
    Writers,
    check_writable,
    replace_together,
)
from elasticfusion_ros.io.exports.extra import library
from elasticfusion_ros.io.exports.grid_files import grid_writers
from elasticfusion_ros.io.exports.ply import write_ply
from elasticfusion_ros.io.exports.thinning import merged, taken, thinned
from elasticfusion_ros.io.floor_plan import FloorPlan, plan_of, write_dxf, write_svg
from elasticfusion_ros.io.saved_maps import file_to_read, read_map, settings_of
from elasticfusion_ros.io.textured.baking import TexturedMesh, textured
from elasticfusion_ros.io.textured.cleaning import cleaned
from elasticfusion_ros.io.textured.colmap import check_no_model, write_colmap
from elasticfusion_ros.io.textured.files import glb_writers, obj_writers
from elasticfusion_ros.io.textured.sight import Posed
from elasticfusion_ros.io.textured.surface import Surface
from elasticfusion_ros.maps.registry import new_model
from elasticfusion_ros.results import Results

_log = logging.getLogger(__name__)
_FINEST_M, _COARSEST_M = 0.0005, 1.0
_FEWEST_TRIANGLES = 100
_NO_PHOTOS = (
    "The map holds no colour photos, being of an earlier release or of depth alone",
    "for those, run again on a recording with colour",
)
_STARTING_POINTS = 200_000
_AT_ONCE = 0.01  # a confidence that one view gives
_MARGIN_M = 0.1  # of points round the crop, so that the mesh does not fray there


def export_map(
    saved_map: str | PathLike[str],
    to: str | PathLike[str],
    format: str | None = None,
    *,
    crop: ArrayLike | None = None,
    resolution_m: float | None = None,
    triangles: int = 200_000,
    part: int = 1,
    config: Config | None = None,
) -> list[Path]:
    """Write a saved map for another program, and name what was written. The map is only read.

    Args:
        saved_map: A map's file, or the output folder that holds it.
        to: The file to write; for `nav2` and `colmap`, the folder.
        format: ply, pcd, las, glb, obj, svg, dxf, nav2, colmap, esdf or bt; by default, the suffix
            of `to`, where .npz means esdf.
        crop: x, y and z of two opposite corners of what to keep, in the map's frame. A floor
            plan and a Nav2 map use x and y alone.
        resolution_m: The spacing of points, or the side of a texel, a grid's cell or a voxel.
        triangles: The most that a mesh may have.
        part: Which of several maps that never merged: 1 has most frames.
        config: The settings, of which `volume` shapes a mesh, `grid` a Nav2 map and `distances`
            a field; by default, those that the map was made with.
    """
    to, box = Path(to).expanduser(), EVERYWHERE if crop is None else Box.between(crop)
    chosen = _format_of(to, format)
    _check_options(resolution_m, triangles, config)
    folder = to if chosen.is_folder else to.parent
    if not chosen.is_folder:
        _check_file(to, file_to_read(saved_map))
    check_writable(folder)
    for name in chosen.libraries:  # before the wait
        library(name)
    config = config or settings_of(saved_map)
    workers = Workers(config.compute.threads)
    devices = Devices(config, workers)
    backend = Backend(config, workers, devices, read_map(saved_map), Mode.LOCALISATION)
    job = _Job(to, backend, _results_of(backend, part), box, resolution_m, triangles)
    return [folder / name for name in chosen.write(job)]


@dataclass(frozen=True, eq=False)
class _Job:
    to: Path
    backend: Backend
    results: Results
    box: Box
    resolution_m: float | None
    triangles: int

    @cached_property
    def _whole_cloud(self) -> Cloud:
        return self.results.cloud()

    def cloud(self, margin_m: float = 0.0) -> Cloud:
        """The surface in the box. `InputError` if there is none."""
        whole = self._whole_cloud
        if not len(whole):
            raise InputError("The map holds no surface: map the place again, for longer.")
        if not self.box.holds(whole.positions).any():
            ends = whole.positions.min(axis=0), whole.positions.max(axis=0)
            low, high = (" ".join(f"{each:.2f}" for each in end) for end in ends)
            raise InputError(
                f"The crop holds nothing of the map, which reaches from {low} to {high}: give "
                "corners in that frame."
            )
        return taken(whole, self.box.holds(whole.positions, margin_m))

    def surface(self) -> tuple[Surface, Mesh]:
        """The clean and simple mesh of what is in the box, and the full one that it is made of."""
        backend, cloud = self.backend, self.cloud(_MARGIN_M)
        if backend.model.is_sparse and self.keyframes():
            cloud = _fused(self.keyframes(), backend.config)
            cloud = taken(cloud, self.box.holds(cloud.positions, _MARGIN_M))
        full = backend.model.mesh(
            backend.config, backend.layout.part(self.results.map), lambda: cloud
        )
        inside = np.asarray(self.box.holds(full.vertices)[full.triangles].all(axis=1))
        surface = cleaned(Surface(full.vertices, full.triangles).part(inside), self.triangles)
        if not len(surface.triangles):
            raise InputError(
                "There is too little surface for a mesh: widen the crop, if there is one, or "
                "export a cloud."
            )
        return surface, full

    def use_resolution_as(self, group: str, setting: str) -> None:
        """If one is given."""
        if self.resolution_m:
            settings = self.backend.config.model_dump()
            settings[group][setting] = self.resolution_m
            self.backend.reconfigure(Config(**settings))

    def keyframes(self) -> Posed:
        """Those with a colour photo."""
        atlas = self.backend.atlas
        return [
            (keyframe, pose)
            for keyframe, pose, owner in zip(
                atlas.keyframes, atlas.graph.poses, atlas.graph.maps, strict=True
            )
            if owner == self.results.map and keyframe.photo and len(keyframe.photo.jpeg)
        ]


def _fused(keyframes: Posed, config: Config) -> Cloud:
    """A dense surface of these views alone."""
    settings = Config(input=config.input.model_dump(), mapping={"stable_confidence": _AT_ONCE})
    model = new_model("surfels", settings, workers=Workers(config.compute.threads), splatter=None)
    for keyframe, pose in keyframes:
        model.fuse(keyframe.full_view(), pose, 0.0)
    return model.cloud()


def _mesh(writers: Callable[[str, TexturedMesh], Writers], job: _Job) -> list[str]:
    if not (keyframes := job.keyframes()):
        _log.warning("%s, so the texture has only the map's own colours: %s.", *_NO_PHOTOS)
    mesh = textured(*job.surface(), keyframes, job.resolution_m)
    return _written(job.to.parent, writers(job.to.name, mesh))


def _cloud(write: Callable[[BinaryIO, Cloud], None], job: _Job) -> list[str]:
    cloud = merged(job.cloud(), job.resolution_m) if job.resolution_m else job.cloud()
    _log.info("The cloud has %s points.", f"{len(cloud):,}")
    return _written(job.to.parent, {job.to.name: lambda file: write(file, cloud)})


def _colmap(job: _Job) -> list[str]:
    check_no_model(job.to)
    if not (keyframes := job.keyframes()):
        raise InputError("{}, and COLMAP's model needs them: {}.".format(*_NO_PHOTOS))
    cloud = job.cloud()
    cloud = (
        merged(cloud, job.resolution_m) if job.resolution_m else thinned(cloud, _STARTING_POINTS)
    )
    return write_colmap(job.to, keyframes, job.surface()[0], cloud)


def _plan(write: Callable[[BinaryIO, FloorPlan], None], job: _Job) -> list[str]:
    if job.resolution_m:
        _log.warning("A floor plan is made of lines, so the resolution is not used.")
    path = job.results.trajectory().poses[:, :3, 3]
    plan = plan_of(job.results.cloud(), path, None if job.box is EVERYWHERE else job.box)
    return _written(job.to.parent, {job.to.name: lambda file: write(file, plan)})


def _nav2(job: _Job) -> list[str]:
    job.use_resolution_as("grid", "resolution_m")
    occupancy = job.backend.occupancy(job.results.map)
    grid = occupancy.grid()
    for finding in occupancy.findings:
        _log.warning("%s", finding.message)
    cells = np.argwhere(np.ones_like(grid.cells))
    cells = cells[job.box.holds(grid.centres_m(cells))]
    if (grid.cells[tuple(cells.T)] == UNKNOWN).all():
        raise InputError(
            "The grid would be empty: widen the crop, if there is one, or map the place again "
            "with the floor in view."
        )
    (row, column), (last_row, last_column) = cells[0], cells[-1]
    x, y = grid.centres_m(cells[0]) - grid.resolution_m / 2
    kept = grid.cells[row : last_row + 1, column : last_column + 1]
    return _written(job.to, grid_writers(OccupancyGrid(kept, grid.resolution_m, (x, y))))


def _field(write: Callable[[BinaryIO, DistanceGrid], None], job: _Job) -> list[str]:
    job.use_resolution_as("distances", "voxel_m")
    grid = job.backend.distance_field(job.results.map).grid(job.box)
    if not grid.distances_m.size:
        raise InputError(
            "The field would be empty: widen the crop, if there is one, or map the place again."
        )
    return _written(job.to.parent, {job.to.name: lambda file: write(file, grid)})


def _written(folder: Path, writers: Writers) -> list[str]:
    replace_together(folder, writers)
    return list(writers)


@dataclass(frozen=True)
class _Format:
    write: Callable[[_Job], list[str]]
    libraries: tuple[str, ...] = ()
    is_folder: bool = False


_FORMATS = {
    "ply": _Format(partial(_cloud, write_ply)),
    "pcd": _Format(partial(_cloud, write_pcd)),
    "las": _Format(partial(_cloud, write_las), ("laspy",)),
    "glb": _Format(partial(_mesh, glb_writers), ("fast_simplification",)),
    "obj": _Format(partial(_mesh, obj_writers), ("fast_simplification",)),
    "svg": _Format(partial(_plan, write_svg)),
    "dxf": _Format(partial(_plan, write_dxf), ("ezdxf",)),
    "nav2": _Format(_nav2, is_folder=True),
    "colmap": _Format(_colmap, ("fast_simplification",), is_folder=True),
    "esdf": _Format(partial(_field, write_esdf)),
    "bt": _Format(partial(_field, write_bt)),
}


def _format_of(to: Path, name: str | None) -> _Format:
    suffix = "esdf" if to.suffix.lower() == ".npz" else to.suffix[1:].lower()
    by_suffix = suffix if suffix in _FORMATS and not _FORMATS[suffix].is_folder else None
    wanted = by_suffix if name is None else str(name).lower()
    if wanted not in _FORMATS:
        cause = f"There is no format '{name}'" if name else f"The name {to} tells no format"
        raise InputError(f"{cause}: give one of {', '.join(_FORMATS)} as the format.")
    if by_suffix not in (None, wanted):
        raise InputError(f"{to} is named as {by_suffix}: leave out the format, or rename it.")
    if wanted == "nav2" and suffix in ("yaml", "pgm"):
        raise InputError(f"A Nav2 map is two files, and {to} names one: give a folder.")
    return _FORMATS[wanted]


def _check_options(resolution_m: object, triangles: object, config: object) -> None:
    is_length = isinstance(resolution_m, Real) and _FINEST_M <= float(resolution_m) <= _COARSEST_M
    if resolution_m is not None and not is_length:
        raise InputError(
            f"The resolution is {resolution_m!r}: give {_FINEST_M:g} to {_COARSEST_M:g}, in metres."
        )
    if not isinstance(triangles, Integral) or int(triangles) < _FEWEST_TRIANGLES:
        raise InputError(f"The triangles are {triangles!r}: give {_FEWEST_TRIANGLES} or more.")
    if not isinstance(config, Config | None):
        raise ConfigError(f"The settings are a {type(config).__name__}: give a Config.")


def _check_file(to: Path, map_file: Path) -> None:
    if os.path.isdir(to):
        raise OutputError(f"{to} is a folder: name a file for this format.")
    own = map_file, *(map_file.with_name(name) for name in RESULT_FILES)
    if os.path.exists(to) and any(os.path.exists(each) and to.samefile(each) for each in own):
        raise OutputError(f"{to} is the map, or a result of its run: choose another name.")


def _results_of(backend: Backend, part: int) -> Results:
    maps = np.unique([backend.atlas.home, *backend.atlas.graph.maps]).tolist()
    every = [Results(backend, each, earlier_sessions=True) for each in maps]
    every.sort(key=lambda each: (-len(each.trajectory()), each.map != backend.atlas.home))
    if not isinstance(part, Integral) or not 1 <= part <= len(every):
        parts = f"1 to {len(every)}" if len(every) > 1 else "1, since the map is of one piece"
        raise InputError(f"There is no part {part!r}: give {parts}.")
    if len(every) > 1:
        _log.warning("This is part %d of %d maps that never merged.", part, len(every))
    return every[part - 1]
