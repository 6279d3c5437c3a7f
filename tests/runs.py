"""Ways to run cheaply, and to work on a copy of the finished `study`."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
import xarray as xr

from primer_ray import load_config, pipeline
from primer_ray.training.loop import train_here
from primer_ray.verify.report.figures.figure import ReportFigure


@contextmanager
def without_ray():
    """`pipeline` does its work in this process. Each process that Ray starts takes seconds to import torch."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline._OnRay, "map", lambda _, function, items, **__: map(function, items))
        patch.setattr(pipeline._OnRay, "train_prior", lambda _, plan: train_here(plan))
        yield


@contextmanager
def blank_figures():
    """A report's figures are made but not rendered, which is most of its time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ReportFigure, "png", lambda *_: bytes(24))
        yield


@contextmanager
def brief_fits():
    """`primer_ray.fit`, which has no setting for it, takes few steps."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("primer_ray.training.plan._KRIGING_STEPS", 20)
        patch.setattr("primer_ray.training.plan._FEWEST_MARGINAL_STEPS", 20)
        patch.setattr("primer_ray.training.plan._STEPS_FOR_READINGS", 0)
        yield


def copy_of(study, folder, *overrides):
    """The study's inputs and results in another folder, and its config there."""
    shutil.copytree(study.output, folder, dirs_exist_ok=True)
    return load_config(Path(folder) / "primer.yaml", overrides)


def members(config, name):
    with xr.open_zarr(f"{config.output}/ensembles/{name}.zarr", chunks=None, decode_timedelta=True) as store:
        return store["precipitation"].load()


def modified(config, pattern):
    return {path: path.stat().st_mtime_ns for path in Path(config.output).glob(pattern) if path.is_file()}
