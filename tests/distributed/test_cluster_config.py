import json
from pathlib import Path

import pytest
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config

from primer_ray.distributed import session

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


def test_a_job_on_the_head_counts_the_gpus_that_are_not_up_yet(cluster, tmp_path, monkeypatch):
    (tmp_path / "ray_bootstrap_config.yaml").write_text(json.dumps(cluster | {"max_workers": 5}))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(session.ray, "cluster_resources", lambda: {"CPU": 8})
    monkeypatch.setenv("RAY_ADDRESS", "auto")
    assert session.capacity("GPU") == 5
    monkeypatch.delenv("RAY_ADDRESS")
    assert session.capacity("GPU") == 0
