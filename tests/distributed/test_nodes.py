"""What is asked of a cluster that can grow. The cluster is made up: Ray is not started."""

import json
import logging
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml

from primer_ray import InputError, RunError
from primer_ray.distributed import nodes, trainer
from primer_ray.distributed.fanout import tasks_at_once
from primer_ray.model.presets import PRESETS

ROOT = Path(__file__).parents[2]


class Cluster:
    def __init__(self):
        self.nodes = []

    def add(self, cpus=8, gpus=0, cuda=True, sees_output=True):
        address = f"192.0.2.{len(self.nodes) + 1}"
        known_to_ray = {"NodeID": address, "NodeManagerAddress": address, "Resources": {"CPU": cpus, "GPU": gpus}}
        self.nodes.append(known_to_ray | {"Alive": True, "cuda": cuda, "sees_output": sees_output})

    def ask(self, asked, question, **_):
        if question is nodes._torch_sees_cuda:
            return [(node, node["cuda"]) for node in asked]
        return [(node, node["sees_output"] and question()) for node in asked]

    def placement_group(self, bundles):
        gpus = sum(bundle.get("GPU", 0) for bundle in bundles)
        return SimpleNamespace(wait=lambda _: gpus <= sum(node["Resources"]["GPU"] for node in self.nodes))


@pytest.fixture
def laptop(monkeypatch):
    cluster = Cluster()
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setattr(nodes.ray, "nodes", lambda: cluster.nodes)
    monkeypatch.setattr(nodes, "_ask", cluster.ask)
    monkeypatch.setattr(nodes, "placement_group", cluster.placement_group)
    monkeypatch.setattr(nodes, "remove_placement_group", lambda _: None)
    monkeypatch.setattr(nodes, "_torch_has_gpu", {})
    monkeypatch.setattr(nodes, "_seeing", set())
    return cluster


@pytest.fixture
def launched(laptop, tmp_path, monkeypatch):
    """As a job finds cluster.yaml's cluster after `ray up`: a head with 8 CPUs, and up to 8 GPU workers to rent."""
    (tmp_path / "ray_bootstrap_config.yaml").write_text(json.dumps(yaml.safe_load((ROOT / "cluster.yaml").read_text())))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RAY_ADDRESS", "auto")
    monkeypatch.setenv(nodes.WAIT_VARIABLE, "0.001")
    laptop.add()
    return laptop


def plan_for(preset, output):
    window, batch = PRESETS[preset].window, PRESETS[preset].batch
    return SimpleNamespace(output=str(output), batch=batch, metadata=SimpleNamespace(window=(window, window)))


def test_a_gpu_that_torch_cannot_use_is_not_trained_on(laptop):
    laptop.add(cpus=4, gpus=1, cuda=False)
    assert trainer.choose_resources(None, batch=16, cells=64**2) == trainer.WorkerResources(4, 1, gpu=False)


def test_every_gpu_that_is_up_is_trained_on(laptop):
    laptop.add(gpus=2)
    assert trainer.choose_resources(None, batch=16, cells=64**2) == trainer.WorkerResources(2, 1, gpu=True)


def test_an_unusable_gpu_beside_usable_ones_is_named(laptop):
    laptop.add(gpus=1)
    laptop.add(gpus=1, cuda=False)
    with pytest.raises(InputError, match=r"192.0.2.2 has a GPU that its torch cannot use"):
        nodes.capacity("GPU")


def test_only_a_job_on_the_cluster_counts_the_gpus_that_are_not_up_yet(launched, monkeypatch):
    assert nodes.capacity("GPU") == 8
    monkeypatch.delenv("RAY_ADDRESS")
    assert nodes.capacity("GPU") == 0


def test_cpu_tasks_rent_no_gpu_node_however_long_they_take(launched):
    assert tasks_at_once("CPU", seconds_left=1e6) == 8


@pytest.mark.parametrize(("minutes", "gpus"), [(0, 1), (15, 1), (35, 3), (1000, 8)])
def test_gpu_tasks_rent_a_gpu_for_each_ten_minutes_of_work(launched, minutes, gpus):
    assert tasks_at_once("GPU", seconds_left=60 * minutes) == gpus


@pytest.mark.parametrize(("preset", "awaited"), [("small", "1 free GPU"), ("paper", "8 free GPUs")])
def test_training_says_what_it_waits_for_and_gives_up(launched, tmp_path, monkeypatch, caplog, preset, awaited):
    monkeypatch.setattr(nodes, "_FIRST_NOTICE", 0)
    monkeypatch.setenv(nodes.WAIT_VARIABLE, "0.003")
    monkeypatch.setattr(nodes.logger, "handlers", [caplog.handler])
    with caplog.at_level(logging.INFO, nodes.logger.name), pytest.raises(RunError, match=f"{awaited} in 0.003 minutes"):
        trainer._obtain_resources(plan_for(preset, tmp_path), None)
    assert f"Waiting for {awaited}:" in caplog.text


def test_training_makes_do_with_the_gpus_that_came_unless_a_number_was_given(launched, tmp_path):
    launched.add(gpus=3)
    assert trainer._obtain_resources(plan_for("paper", tmp_path), None).workers == 3
    with pytest.raises(RunError, match="4 free GPUs"):
        trainer._obtain_resources(plan_for("paper", tmp_path), 4)


def test_an_output_is_refused_once_a_node_joins_that_cannot_see_it(launched, tmp_path):
    plan = plan_for("small", tmp_path / "run")
    launched.add(gpus=1)
    trainer._obtain_resources(plan, None)
    launched.add(gpus=1, sees_output=False)
    with pytest.raises(InputError, match=f"192.0.2.3 cannot see {plan.output}"):
        trainer._obtain_resources(plan, None)
    assert not list((tmp_path / "run").iterdir())


def test_a_wait_that_is_no_number_is_refused(monkeypatch):
    monkeypatch.setenv(nodes.WAIT_VARIABLE, "1h")
    with pytest.raises(InputError, match="PRIMER_WAIT_MINUTES is '1h'"):
        nodes.wait_until(lambda: True, "a GPU")
