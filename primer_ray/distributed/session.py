"""The connection to Ray: to the cluster that RAY_ADDRESS names, or else to an embedded Ray on this machine."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import ray
from ray._private import ray_constants
from ray.exceptions import AuthenticationError
from ray.experimental.internal_kv import _internal_kv_put

from primer_ray.errors import InputError

_OBJECT_STORE = 400 * 2**20  # only batches of samples pass through it; Ray's default takes 30% of the memory
_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}

_WORKER_SETTINGS = {
    # glibc otherwise hands each large tensor back to the kernel, and faults it in again at the next layer.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(256 * 2**20),
    # torch's threads otherwise spin while they wait for each other, and on a busy machine take the awaited one's core.
    "OMP_WAIT_POLICY": "PASSIVE",
}
_LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
_ONE_MACHINE_SETTINGS = {
    # Despite its name, this is Ray's switch on every system. Off, all its processes listen on loopback alone.
    ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR: "0",
    "GLOO_SOCKET_IFNAME": _LOOPBACK,
    "NCCL_SOCKET_IFNAME": _LOOPBACK,
}


@contextmanager
def session() -> Iterator[None]:
    """Ray for the length of a block. A session that is already open is used, and left open.

    Example:
        >>> with session():
        ...     squares = list(ray_map(lambda number: number**2, range(10)))
    """
    if ray.is_initialized():
        yield
        return
    try:
        with _keeping_sigterm():
            if address := os.environ.get("RAY_ADDRESS"):
                _connect(address)
            else:
                _start_embedded()
        yield
    finally:
        with _keeping_sigterm():
            ray.shutdown()


@contextmanager
def _keeping_sigterm() -> Iterator[None]:
    """Keep the program's own answer to SIGTERM. Ray would put in its place one that aborts with a native stack dump."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        with patch("ray._private.utils.set_sigterm_handler", lambda _: None):
            yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


def _not_yet_set(settings: dict[str, str]) -> dict[str, str]:
    """The environment variables that the user has not chosen."""
    return {name: value for name, value in settings.items() if name not in os.environ}


def _connect(address: str) -> None:
    try:
        ray.init(address, runtime_env={"env_vars": _not_yet_set(_WORKER_SETTINGS)}, **_QUIET)
    except AuthenticationError as error:
        raise InputError(
            f"The token for the Ray cluster at RAY_ADDRESS={address} is missing or wrong. Run `ray get-auth-token` on "
            "its head, and put the result in RAY_AUTH_TOKEN or ~/.ray/auth_token. If the cluster takes no token, set "
            "RAY_AUTH_MODE=disabled."
        ) from error
    except (ConnectionError, ValueError) as error:
        raise InputError(
            f"No Ray cluster answers at RAY_ADDRESS={address} ({str(error).rstrip('.')}). Start it, or unset that."
        ) from error


def _start_embedded() -> None:
    """Start Ray on loopback, without the process that would ask the network which cloud this is."""
    with ExitStack() as stack:
        for name, value in _not_yet_set(_WORKER_SETTINGS | _ONE_MACHINE_SETTINGS).items():
            os.environ[name] = value  # for the processes that Ray starts now, and no others
            stack.callback(os.environ.pop, name)
        # This process read the switch when it imported Ray.
        stack.enter_context(patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
        # With no dashboard, Ray still starts the dashboard's process, for usage statistics alone. Even with those off,
        # it sends requests to the metadata addresses of Azure, Google Cloud and AWS.
        stack.enter_context(patch("ray._private.node.Node.start_api_server", lambda *_, **__: None))
        ray.init("local", include_dashboard=False, object_store_memory=_OBJECT_STORE, **_QUIET)
    # What that process would have recorded. Ray Train and Ray Data look it up, and would wait 40 s for it.
    dashboard = f"127.0.0.1:{ray_constants.DEFAULT_DASHBOARD_PORT}"
    _internal_kv_put(ray_constants.DASHBOARD_ADDRESS, dashboard, namespace=ray_constants.KV_NAMESPACE_DASHBOARD)
