"""The connection to Ray: embedded, unless RAY_ADDRESS names a cluster."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ray
import yaml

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
    quiet: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    if address:
        try:
            ray.init(address, runtime_env={"env_vars": _WORKER_SETTINGS}, **quiet)
        except (ConnectionError, ValueError) as error:
            raise InputError(f"No Ray cluster answers at RAY_ADDRESS={address}. Start it, or unset that.") from error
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


def launcher_limit(cluster: dict[str, Any], resource: str) -> int:
    """The most of a resource that a `ray up` config allows, with its defaults filled in."""
    kinds = cluster.get("available_node_types", {})
    each = {name: kind.get("resources", {}).get(resource, 0) for name, kind in kinds.items()}
    workers = [each[name] for name, kind in kinds.items() for _ in range(kind.get("max_workers", 0))]
    largest = sorted(workers, reverse=True)[: cluster.get("max_workers")]
    return int(each.get(cluster.get("head_node_type"), 0) + sum(largest))


def capacity(resource: str) -> int:
    """How many CPUs or GPUs the cluster has, or can grow to."""
    # The autoscaler does not publish its limits, but `ray up` leaves its config on the head, where jobs run.
    launched = Path.home() / "ray_bootstrap_config.yaml"
    grows = os.environ.get("RAY_ADDRESS") and launched.is_file()
    limit = launcher_limit(yaml.safe_load(launched.read_text()), resource) if grows else 0
    return int(max(ray.cluster_resources().get(resource, 0), limit))
