"""Load on `primer serve`: 500 calls from 16 clients, a fifth malformed. Fails on a wrong status or a leak."""

import argparse
import itertools
import json
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import httpx
import numpy as np
import psutil
import xarray as xr

from primer_ray.data.domain import Domain

CALLS, CLIENTS = 500, 16
# Allocators and caches move resident memory by about this share without any leak.
TOLERATED_GROWTH = 0.02


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def wait_until_healthy(url: str, process: subprocess.Popen[bytes]) -> None:
    for _ in range(600):
        if process.poll() is not None:
            break
        try:
            if httpx.get(f"{url}/health", trust_env=False).is_success:
                return
        except httpx.TransportError:
            pass
        time.sleep(0.5)
    raise RuntimeError(f"The service did not come up at {url}.")


@contextmanager
def serving(config: str) -> Iterator[tuple[str, psutil.Process]]:
    """`primer serve` on a free port of this machine: its URL and its process."""
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    with subprocess.Popen([sys.executable, "-m", "primer_ray", "serve", config, f"--port={port}"]) as process:
        try:
            wait_until_healthy(url, process)
            yield url, psutil.Process(process.pid)
        finally:
            process.terminate()  # not SIGINT, which a background job ignores


def _calls(model: dict[str, Any], members: int) -> list[tuple[dict[str, Any], bool]]:
    """Arguments of a POST, and whether it is well formed. One good call in four is an upload."""
    domain, random = Domain(**model["domain"]), np.random.default_rng(0)
    rain = random.gamma(0.5, 6, domain.shape).round(1)
    background = {"lat": domain.lat.tolist(), "lon": domain.lon.tolist(), "values": rain.tolist()}
    gauges = [
        {"lat": random.choice(domain.lat), "lon": random.choice(domain.lon), "value": random.gamma(0.5, 6)}
        for _ in range(30)
    ]
    good = {"time": "2024-06-01", "background": background, "gauges": gauges, "members": members}
    coords = {"time": [np.datetime64("2024-06-01", "s")], "lat": domain.lat, "lon": domain.lon}
    file = bytes(xr.DataArray(rain[None], coords, name="precipitation", attrs={"units": "mm"}).to_netcdf())
    options = {"members": members, "interval": model["interval"], "stamp": "start"}
    malformed: Iterator[dict[str, Any]] = itertools.cycle(
        [
            {"content": json.dumps(good)[:-9], "headers": {"Content-Type": "application/json"}},
            {"json": good | {"members": 10**6}},
            {"json": good | {"background": background | {"values": [[1.0]]}}},
            {"json": good | {"background": background | {"source": "unheard-of"}}},
            {"files": {"file": file[: len(file) // 2]}},
        ]
    )
    calls: list[tuple[dict[str, Any], bool]] = []
    for seed in range(CALLS // 5):
        calls += [({"json": good | {"seed": 3 * seed + n}}, True) for n in range(3)]
        calls += [({"files": {"file": file}, "data": options}, True), (next(malformed), False)]
    return calls


def _resident(server: psutil.Process) -> dict[int, int]:
    """Bytes by process, for the proxy, the gateway and the replicas."""
    titled = (
        (child, " ".join(child.cmdline()))
        for child in server.children(recursive=True)
        if child.status() != psutil.STATUS_ZOMBIE
    )
    return {
        child.pid: child.memory_info().rss
        for child, title in titled
        if title.startswith(("ray::ServeReplica", "ray::ProxyActor"))
    }


def measure(config: str, members: int) -> bool:
    with serving(config) as (url, server), httpx.Client(base_url=url, timeout=300, trust_env=False) as client:
        calls = _calls(client.get("/model").json(), members)

        def post(call: tuple[dict[str, Any], bool]) -> tuple[int, float]:
            start = time.perf_counter()
            return client.post("/forecast", **call[0]).status_code, time.perf_counter() - start

        with ThreadPoolExecutor(CLIENTS) as clients:
            list(clients.map(post, calls))  # a round for replicas to start and to reach their working size
            before, start = _resident(server), time.perf_counter()
            statuses, seconds = map(np.array, zip(*clients.map(post, calls), strict=True))
            elapsed, after = time.perf_counter() - start, _resident(server)
        alone = np.median([post(calls[0])[1] for _ in range(20)])

    good = np.array([well_formed for _, well_formed in calls])
    inflation_rate = sum(after.get(pid, 0) for pid in before) / sum(before.values()) - 1
    median, slow = np.percentile(seconds[good], [50, 95])
    print(f"statuses      {dict(sorted(Counter(statuses.tolist()).items()))}")
    print(f"one client    median {alone:.2f} s, for {members} members")
    print(f"{CLIENTS} clients    median {median:.2f} s, 95th percentile {slow:.2f} s")
    print(f"throughput    {CALLS / elapsed:.1f} calls a second")
    print(f"memory        {sum(before.values()) / 1e6:.0f} MB in {len(before)} processes, {inflation_rate:+.2%}")
    as_expected = (statuses[good] == 200).all() and (statuses[~good] // 100 == 4).all()
    return bool(as_expected and before.keys() <= after.keys() and inflation_rate < TOLERATED_GROWTH)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", help="of a trained model, such as primer-demo/primer.yaml")
    parser.add_argument("--members", type=int, default=20)
    arguments = parser.parse_args()
    sys.exit(0 if measure(arguments.config, arguments.members) else 1)
