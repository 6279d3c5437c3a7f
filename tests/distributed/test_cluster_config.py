import os
import subprocess
from pathlib import Path

import pytest
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

ROOT = Path(__file__).parents[2]


@pytest.fixture
def cluster():
    """With Ray's defaults filled in, as `ray up` reads it."""
    return prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))


def test_the_cluster_passes_rays_schema_and_its_gpu_workers_scale(cluster):
    validate_config(cluster)
    workers = cluster["available_node_types"]["gpu"]
    assert workers["resources"]["GPU"] == 1
    assert workers["min_workers"] < workers["max_workers"] <= cluster["max_workers"]


def test_no_port_is_open_to_the_world(cluster):
    # Ray gives a node type without a security group one that admits SSH from anywhere.
    assert all(kind["node_config"]["SecurityGroupIds"] for kind in cluster["available_node_types"].values())
    assert "--dashboard-host=127.0.0.1" in cluster["head_start_ray_commands"][-1]
    assert "0.0.0.0" not in str(cluster)


def test_the_checkout_has_the_constraints_that_the_nodes_install_with(cluster):
    words = cluster["worker_setup_commands"][-1].split()
    pins = (ROOT / words[words.index("--constraint") + 1]).read_text()
    assert "ray==" in pins
    assert "torch==" in pins


def test_jobs_start_in_the_checkout_and_know_their_config(cluster, tmp_path):
    """A job inherits both from `ray start`, whose place a shell function takes here."""
    (tmp_path / "primer").symlink_to(ROOT)
    script = "ray() { ls jobs; printenv PRIMER_CONFIG; }; " + cluster["head_start_ray_commands"][-1]
    environment = {"HOME": str(tmp_path), "PATH": os.environ["PATH"]}
    seen = subprocess.run(["bash", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True).stdout
    assert {"train_stage2.py", "s3://CHANGE-ME/study/primer.yaml"} <= set(seen.split())
    assert cluster["file_mounts"]["~/primer"] == "."
