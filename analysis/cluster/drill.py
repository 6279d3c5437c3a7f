"""A study on two Ray nodes that share only an S3 bucket, with the worker killed in training and generation.

The nodes start with cluster.yaml's commands. Needs Linux, root, iproute2 and the `dev` extra.
The rain is simulated, and the S3 server is moto.
"""

import os
import re
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import fsspec
import numpy as np
import xarray as xr
import yaml
from nodes import CHECKOUT, SUBNET, Node, enter_private_network, start_node

from primer_ray.simulation import simulate
from primer_ray.store import storage
from primer_ray.store.ensembles import attributes, ensemble_url
from primer_ray.store.paths import checkpoint_url

S3, HEAD = 2, 3  # the last numbers of their addresses; workers take those that follow
BUCKET = "primer"
STUDY = f"s3://{BUCKET}/study"
# As the user fills it in.
LAUNCHER = yaml.safe_load((CHECKOUT / "cluster.yaml").read_text().replace("s3://CHANGE-ME", f"s3://{BUCKET}"))
DASHBOARD = "127.0.0.1", 8265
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


def listening(node: Node, host: str, port: int) -> bool:
    probe = node.tunnelled("bash", "-c", f": </dev/tcp/{host}/{port}")
    return subprocess.run(probe, stderr=subprocess.DEVNULL).returncode == 0


def write_study() -> None:
    """Put a simulated region and its config in the bucket."""
    fsspec.filesystem("s3").mkdir(BUCKET)
    url = simulate(STUDY, "miniature")
    config = yaml.safe_load(storage.read_bytes(url))
    # Each node has one CPU, so two training workers must span both. The rest makes jobs long enough to interrupt.
    config["train"]["workers"] = 2
    config["train"]["stage2"]["steps"] = 120
    ensemble = {"background": "satellite", "gauges": "gauges", "members": 800}
    config["ensembles"] = {"calm": ensemble, "shaken": ensemble}
    config["output"] = "../study"
    storage.write_bytes(url, yaml.safe_dump(config, sort_keys=False).encode())


class Cluster:
    """The S3 server, the head and the current worker."""

    def __init__(self, logs: Path) -> None:
        self.logs, self.number = logs, S3
        s3 = self._boot(sys.executable, "-m", "moto.server", f"--host={SUBNET}.{S3}", "--port=5000")
        self.head = self._boot_ray("head", "--no-monitor")  # the drill plays the autoscaler
        wait_for(lambda: listening(s3, s3.address, 5000) and listening(self.head, *DASHBOARD), "S3 and the head are up")
        self.add_worker()

    def _boot(self, *command: str) -> Node:
        with (self.logs / f"node{self.number}.log").open("wb") as log:
            node = start_node(self.number, list(command), log)
        self.number += 1
        return node

    def _boot_ray(self, role: str, *flags: str) -> Node:
        """Run cluster.yaml's start command, with flags added for a small machine that has no route out."""
        start = LAUNCHER[f"{role}_start_ray_commands"][-1]
        flags += "--block", f"--node-ip-address={SUBNET}.{self.number}", "--object-store-memory=400000000"
        return self._boot("bash", "-c", " ".join([start, *flags]))

    def add_worker(self) -> None:
        """A new machine with an empty disk, as an autoscaler would bring."""
        self.worker = self._boot_ray("worker")
        wait_for(lambda: self.worker.runs("ray::RuntimeEnvAgent"), "the worker has joined")

    def submit(self, job: str, *arguments: str) -> subprocess.Popen[bytes]:
        """Submit a job as the manual does, from a folder that holds neither jobs/ nor a config."""
        command = self.head.tunnelled("ray", "job", "submit", "--", "python", f"jobs/{job}.py", *arguments)
        environment = os.environ | {"RAY_API_SERVER_ADDRESS": "http://{}:{}".format(*DASHBOARD)}
        with (self.logs / f"{job}.log").open("wb") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, cwd=self.logs, env=environment)

    def log(self, job: str) -> str:
        return (self.logs / f"{job}.log").read_text()

    def run(self, job: str, *arguments: str, when: Callable[[], object] | None = None, kill: bool = False) -> str:
        """Submit a job, see it through, and return its log. It must reach the moment `when`; then `kill`."""
        submitted = self.submit(job, *arguments)
        if when:
            wait_for(lambda: when() or submitted.poll() is not None, f"{job} is under way")
            require(submitted.poll() is None, f"{job}: {when.__doc__}")
        if kill:
            self.worker.kill()
            print(f"       killed the worker at {self.worker.address}", flush=True)
            self.add_worker()
        require(submitted.wait(PATIENCE) == 0, " ".join(["ray job submit -- python", f"jobs/{job}.py", *arguments]))
        return self.log(job)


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

    failed = cluster.submit("train_stage1", "--set=output=/tmp/study").wait(PATIENCE)
    refusal = f"The node at {cluster.worker.address} cannot see /tmp/study"
    require(failed and refusal in cluster.log("train_stage1"), "an output on the head's own disk is refused")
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
        # What `ray up` sets for the start commands.
        "RAY_HEAD_IP": f"{SUBNET}.{HEAD}",
        "RAY_OVERRIDE_RESOURCES": '{"CPU": 1, "GPU": 0}',
        "RAY_AUTH_MODE": LAUNCHER["auth_mode"],
        "RAY_AUTH_TOKEN": secrets.token_hex(),
        "no_proxy": "*",
    }
    logs = Path(tempfile.mkdtemp(prefix="primer-drill-"))
    print(f"Logs are in {logs}", flush=True)
    cluster = Cluster(logs)
    write_study()
    drill(cluster)


if __name__ == "__main__":
    main()
