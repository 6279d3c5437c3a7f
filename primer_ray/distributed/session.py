"""The connection to Ray: embedded, unless RAY_ADDRESS names a cluster."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager

import ray

from primer_ray.errors import InputError

_OBJECT_STORE = 400 * 2**20  # only batches of samples pass through it; Ray's default takes 30% of the memory

_WORKER_SETTINGS = {
    # glibc otherwise hands each large tensor back to the kernel, and faults it in again at the next layer.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(256 * 2**20),
}


@contextmanager
def session() -> Iterator[None]:
    """Ray for the length of a block. A session that is already open is used, and left open."""
    if ray.is_initialized():
        yield
        return
    address = os.environ.get("RAY_ADDRESS")
    quiet = {"logging_level": logging.ERROR, "log_to_driver": False}
    if address:
        try:
            ray.init(address, runtime_env={"env_vars": _WORKER_SETTINGS}, **quiet)
        except (ConnectionError, ValueError) as error:
            raise InputError(
                f"No Ray cluster answers at RAY_ADDRESS={address}. Start it, or unset that."
            ) from error
    else:
        for name, value in (_WORKER_SETTINGS | {"RAY_USAGE_STATS_ENABLED": "0"}).items():
            os.environ.setdefault(name, value)
        ray.init(
            "local",
            include_dashboard=False,
            object_store_memory=_OBJECT_STORE,
            _node_ip_address="127.0.0.1",
            **quiet,
        )
    try:
        yield
    finally:
        ray.shutdown()


def capacity(resource: str) -> int:
    """How many CPUs or GPUs the cluster has, or can grow to."""
    limits = ray._private.state.state.get_max_resources_from_cluster_config() or {}
    return int(max(ray.cluster_resources().get(resource, 0), limits.get(resource, 0)))
