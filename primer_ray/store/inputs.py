"""Which files a config names, and whether they or its settings have changed. Light to import."""

import datetime as dt
import glob
import posixpath

from fsspec.core import url_to_fs
from fsspec.implementations.local import LocalFileSystem

from primer_ray.config import Config
from primer_ray.config.schema import Between
from primer_ray.config.section import first_instant, last_instant
from primer_ray.errors import InputError
from primer_ray.store import storage

ZARR_MARKERS = ("zarr.json", ".zgroup", ".zmetadata")
# What downloads and other tools leave beside the data.
_SIDECARS = (".idx", ".index", ".aux.xml", ".aux.json", ".ovr", ".tfw", ".md5", ".sha256", ".part")
_VERSION_KEYS = ("size", "mtime", "ETag", "etag", "LastModified", "updated", "last_modified")


def is_zarr(url: str) -> bool:
    system, path = url_to_fs(url)
    return any(system.isfile(posixpath.join(path, marker)) for marker in ZARR_MARKERS)


def _matches(pattern: str) -> list[str]:
    system, path = url_to_fs(pattern)
    system.invalidate_cache()
    local = isinstance(system, LocalFileSystem)
    if system.isfile(path) or is_zarr(pattern):
        return [path if local else pattern]
    if system.isdir(path):
        found = system.ls(path, detail=False)
    elif local:
        # The part that exists is no pattern, even if a folder has brackets in its name.
        fixed = path
        while not system.exists(fixed):
            fixed = posixpath.dirname(fixed)
        found = glob.glob(glob.escape(fixed) + path[len(fixed) :], recursive=True)
    else:
        found = system.glob(path)
    wanted = [one for one in found if not one.endswith(_SIDECARS) and posixpath.basename(one)[:1] != "."]
    return sorted(one if local else system.unstrip_protocol(one) for one in wanted)


def expand(path: str | list[str]) -> list[str]:
    """The files and Zarr stores that paths, folders, globs or URLs stand for."""
    files: list[str] = []
    for pattern in [path] if isinstance(path, str) else path:
        try:
            found = _matches(pattern)
        except Exception as error:  # each remote file system has errors of its own
            raise InputError(f"Cannot reach {pattern}: {error}. Check the address and your access.") from error
        if not found:
            raise InputError(f"{pattern}: no such file. Check the path; in a config it is relative to the config.")
        files += found
    if not files:
        raise InputError("`path` is an empty list. Name at least one file.")
    return list(dict.fromkeys(files))


def file_version(url: str) -> str:
    """Changes whenever the file does, or any file of the store."""
    system, path = url_to_fs(url)
    system.invalidate_cache()
    details = system.info(path)
    listing = system.find(path, detail=True) if details["type"] == "directory" else {path: details}
    return storage.fingerprint({name: list(map(about.get, _VERSION_KEYS)) for name, about in listing.items()})


def event_spans(config: Config) -> list[tuple[dt.datetime, dt.datetime]]:
    """First and last instant of the events that the ensembles name by their times."""
    pairs = []
    for ensemble in config.ensembles.values():
        if isinstance(ensemble.events, Between):
            pairs.append((ensemble.events.first, ensemble.events.last))
        elif isinstance(ensemble.events, list):
            pairs += [(moment, moment) for moment in ensemble.events]
    return sorted({(first_instant(first), last_instant(last)) for first, last in pairs})


def wants_record(config: Config) -> bool:
    """Whether an ensemble is drawn for every step that the inputs hold."""
    return any(ensemble.events == "record" for ensemble in config.ensembles.values())


def input_versions(config: Config) -> dict[str, dict[str, str]]:
    """For each source, the version of each of its files."""
    files = {
        name: expand(one.path) + (expand(one.stations) if one.stations else []) for name, one in config.sources.items()
    }
    return {name: {file: file_version(file) for file in own} for name, own in files.items()}


def inputs_fingerprint(config: Config, versions: dict[str, dict[str, str]] | None = None) -> str:
    """Changes with any input file, and with any setting that the prepared store depends on."""
    settings = config.model_dump(include={"sources", "domain", "interval", "periods", "holdout"}, exclude_defaults=True)
    files = list((versions or input_versions(config)).items())
    return storage.fingerprint(settings, files, event_spans(config), *["record"] * wants_record(config))
