"""A study on two Ray nodes that share only an S3 bucket, with the worker killed in training and generation.

Needs Linux, root, iproute2 and the `dev` extra. The rain is simulated, and the S3 server is moto.
"""

import os
import re
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import fsspec
import numpy as np
import xarray as xr
from nodes import SUBNET, Node, enter_private_network, start_node

from primer_ray.simulation import simulate
from primer_ray.store import storage
from primer_ray.store.ensembles import attributes, ensemble_url
from primer_ray.store.paths import checkpoint_url

S3, HEAD = 2, 3
STUDY = "s3://primer/study"
# Each node has one CPU, so two training workers must span both. The rest makes jobs long enough to interrupt.
SETTINGS = [
    "--set=train.workers=2",
    "--set=train.stage2.steps=120",
    *(f"--set=ensembles.{name}={{background: satellite, gauges: gauges, members: 800}}" for name in ("calm", "shaken")),
]
PATIENCE = 900  # seconds, for any one thing


def require(holds: object, claim: str) -> None:
    print("ok    " if holds else "FAILED", claim, flush=True)
    if not holds:
        sys.exit(1)


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            require(False, what)
        time.sleep(0.5)


def listening(node: Node, port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((node.address, port)) == 0


class Cluster:
    """The S3 server, the head and the current worker."""

    def __init__(self, logs: Path) -> None:
        self.logs, self.number = logs, S3
        s3 = self._boot(sys.executable, "-m", "moto.server", f"--host={SUBNET}.{S3}", "--port=5000")
        self.head = self._boot_ray("--head", f"--dashboard-host={SUBNET}.{HEAD}")
        wait_for(lambda: listening(s3, 5000) and listening(self.head, 8265), "S3 and the head are up")
        self.add_worker()

    def _boot(self, *command: str) -> Node:
        with (self.logs / f"node{self.number}.log").open("wb") as log:
            node = start_node(self.number, list(command), log)
        self.number += 1
        return node

    def _boot_ray(self, *role: str) -> Node:
        size = "--num-cpus=1", "--num-gpus=0", "--object-store-memory=400000000"
        return self._boot("ray", "start", "--block", f"--node-ip-address={SUBNET}.{self.number}", *size, *role)

    def add_worker(self) -> None:
        """A new machine with an empty disk, as an autoscaler would bring."""
        self.worker = self._boot_ray(f"--address={self.head.address}:6379")
        wait_for(lambda: self.worker.runs("ray::RuntimeEnvAgent"), "the worker has joined")

    def run(self, job: str, *arguments: str, when: Callable[[], object] | None = None, kill: bool = False) -> str:
        """Submit a job, see it through, and return its log. It must reach the moment `when`; then `kill`."""
        address, log = f"--address=http://{self.head.address}:8265", self.logs / f"{job}.log"
        script = ["python", f"jobs/{job}.py", f"{STUDY}/primer.yaml", *SETTINGS, *arguments]
        with log.open("ab") as file:
            submitted = subprocess.Popen(["ray", "job", "submit", address, "--", *script], stdout=file, stderr=file)
        if when:
            wait_for(lambda: when() or submitted.poll() is not None, f"{job} is under way")
            require(submitted.poll() is None, f"{job}: {when.__doc__}")
        if kill:
            self.worker.kill()
            print(f"       killed the worker at {self.worker.address}", flush=True)
            self.add_worker()
        require(submitted.wait(PATIENCE) == 0, " ".join([job, *arguments, "finished"]))
        return log.read_text()


def drill(cluster: Cluster) -> None:
    def training() -> bool:
        """each node runs a DDP worker"""
        return all(node.runs("ray::RayTrainWorker") for node in (cluster.head, cluster.worker))

    def checkpointed() -> bool:
        """each node runs a DDP worker, and a checkpoint is in the bucket"""
        return training() and storage.exists(checkpoint_url(STUDY, 2))

    def drawing() -> bool:
        """the worker is drawing, and the store has chunks but is not whole"""
        url = ensemble_url(STUDY, "shaken")
        begun = len(storage.names_in(storage.join(url, "precipitation"))) > 2
        return begun and cluster.worker.runs("ray::_call") and not attributes(url)

    cluster.run("train_stage1", when=training)
    resumed = re.search(r"Resuming stage 2 from step \d+", cluster.run("train_stage2", when=checkpointed, kill=True))
    require(resumed, resumed[0] if resumed else "stage 2 resumed from its checkpoint")
    cluster.run("generate", "--ensemble=shaken", when=drawing, kill=True)
    cluster.run("generate")
    calm, shaken = (
        xr.open_zarr(ensemble_url(STUDY, name), chunks=None)["precipitation"].values for name in ("calm", "shaken")
    )
    require(
        calm.max() > 0 and np.array_equal(calm, shaken),
        f"all {calm.size:,} values equal an undisturbed run's",
    )
    cluster.run("verify")
    scores = storage.read_json(f"{STUDY}/report/scores.json")["ensembles"]
    require(scores["calm"]["crps"] == scores["shaken"]["crps"] > 0, "the report scores the two alike")


def main() -> None:
    enter_private_network()
    os.environ |= {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "AWS_ENDPOINT_URL": f"http://{SUBNET}.{S3}:5000",
        "AWS_ACCESS_KEY_ID": "moto",
        "AWS_SECRET_ACCESS_KEY": "moto",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(),
        "no_proxy": "*",
    }
    logs = Path(tempfile.mkdtemp(prefix="primer-drill-"))
    print(f"Logs are in {logs}", flush=True)
    cluster = Cluster(logs)
    fsspec.filesystem("s3").mkdir("primer")
    simulate(STUDY, "miniature")
    drill(cluster)


if __name__ == "__main__":
    main()
