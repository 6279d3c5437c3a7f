"""The scripts in jobs/ on a one-node cluster, with their driver killed part of the way."""

import contextlib
import os
import re
import secrets
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest
import xarray as xr

from analysis.benchmarks.serve import free_port
from primer_ray.store.paths import checkpoint_url, read_record

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def wait_for(condition, process):
    for _ in range(6000):
        assert process.poll() is None, "it ended too soon"
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("it never got that far")


def answers(url):
    try:
        return httpx.get(url, trust_env=False).status_code < 500
    except httpx.TransportError:
        return False


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The environment in which a command finds the cluster."""
    home = tmp_path_factory.mktemp("home")
    # Without this file, Ray's dashboard asks cloud metadata addresses where it runs.
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
    port, dashboard = free_port(), free_port()
    environment = os.environ | {
        "HOME": str(home),
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "RAY_ADDRESS": f"127.0.0.1:{port}",
        "RAY_API_SERVER_ADDRESS": f"http://127.0.0.1:{dashboard}",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # keeps Ray on loopback
    }
    start = (
        "ray start --head --block --disable-usage-stats --num-cpus=1 --object-store-memory=200000000 "
        f"--port={port} --dashboard-port={dashboard} --dashboard-agent-listen-port={free_port()} "
        f"--ray-client-server-port={free_port()} --min-worker-port=0 --max-worker-port=0"
    )
    head = subprocess.Popen(start.split(), env=environment, cwd=ROOT)
    try:
        wait_for(lambda: answers(f"http://127.0.0.1:{dashboard}/api/version"), head)
        yield environment
    finally:
        for process in [psutil.Process(head.pid), *psutil.Process(head.pid).children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()  # an orderly stop takes half a minute, and nothing of this cluster is kept
        head.wait()


@pytest.fixture
def output(study, tmp_path):
    return Path(shutil.copytree(study.output, tmp_path / "run"))


def job(name, study, output, *settings):
    overrides = [f"--set={setting}" for setting in (f"output={output}", *settings)]
    return ["python", f"jobs/{name}.py", f"{study.output}/primer.yaml", *overrides]


def kill_when(condition, command, cluster):
    with subprocess.Popen(command, env=cluster, cwd=ROOT) as driver:
        try:
            wait_for(condition, driver)
        finally:
            driver.kill()
    assert driver.returncode == -signal.SIGKILL


def submit(command, cluster):
    done = subprocess.run(
        ["ray", "job", "submit", "--", *command], env=cluster, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_submitted_job_resumes_training_from_a_killed_drivers_checkpoint(cluster, study, output):
    command = job("train_stage2", study, output, "train.stage2.steps=60")
    kill_when(Path(checkpoint_url(str(output), 2)).exists, command, cluster)
    resumed = re.search(r"Resuming stage 2 from step (\d+)", submit(command, cluster))
    assert 10 <= int(resumed[1]) < 60
    assert [check["step"] for check in read_record(str(output), 2)["history"]] == [10, 20, 30, 40, 50, 60]


def test_a_submitted_job_finishes_a_killed_drivers_ensemble_and_keeps_its_chunks(cluster, study, output):
    many = "ensembles.many={background: satellite, gauges: gauges, members: 800}"
    command, store = job("generate", study, output, many), output / "ensembles" / "many.zarr"
    first = store / "precipitation" / "c.0.0.0.0"
    kill_when(first.exists, command, cluster)
    written = first.stat().st_mtime_ns
    with pytest.raises((FileNotFoundError, ValueError)):
        xr.open_zarr(store)

    submit(command, cluster)
    assert first.stat().st_mtime_ns == written
    rain = xr.open_zarr(store)["precipitation"].values
    undisturbed = xr.open_zarr(output / "ensembles" / "fused.zarr")["precipitation"].values
    assert np.isfinite(rain).all()
    np.testing.assert_allclose(rain[:, :4], undisturbed, rtol=1e-3, atol=1e-3)
