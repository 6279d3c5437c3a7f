"""Handing out work that reads files, to workers that may not have the driver's disk."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

from primer_ray.store import storage
from primer_ray.store.inputs import file_version
from primer_ray.tasks import Mapper


class Job(Protocol):
    """Reads the files at `urls`, and returns anything but None."""

    @property
    def urls(self) -> set[str]: ...

    def __call__(self) -> Any: ...


def _local_versions(job: Job) -> dict[str, str]:
    return {url: file_version(url) for url in job.urls if storage.local_path(url) and storage.exists(url)}


def _run_if_files_are_here(task: tuple[Job, dict[str, str]]) -> Any:
    job, versions = task
    return job() if _local_versions(job) == versions else None


def dispatch(jobs: Iterable[Job], mapper: Mapper) -> Iterator[Any]:
    """Each job's result. A worker that lacks the driver's local files hands the job back."""
    tasks = [(job, _local_versions(job)) for job in jobs]
    for (job, _), result in zip(tasks, mapper(_run_if_files_are_here, tasks), strict=True):
        yield job() if result is None else result
