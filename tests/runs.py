"""Ways to work on a copy of the finished `study`."""

import shutil
from pathlib import Path

import xarray as xr

from primer_ray import load_config


def copy_of(study, folder, *overrides):
    """The study's inputs and results in another folder, and its config there."""
    shutil.copytree(study.output, folder, dirs_exist_ok=True)
    return load_config(Path(folder) / "primer.yaml", overrides)


def members(config, name):
    with xr.open_zarr(f"{config.output}/ensembles/{name}.zarr", chunks=None, decode_timedelta=True) as store:
        return store["precipitation"].load()


def modified(config, pattern):
    return {path: path.stat().st_mtime_ns for path in Path(config.output).glob(pattern) if path.is_file()}
