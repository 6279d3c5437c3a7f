"""A whole run on the GPU, in this process and cut to the fewest steps that still pass through all of its code."""

import dataclasses
import math

import numpy as np
import pytest
import torch

from primer_ray import load_config, pipeline
from primer_ray.data.prepared import Prepared
from primer_ray.diffusion.samplers import Multistep
from primer_ray.ensemble.sampler import kept
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.model.presets import PRESETS
from primer_ray.simulation import simulate
from primer_ray.store.paths import checkpoint_url, read_record, weights_url
from primer_ray.training.learner import Learner
from primer_ray.training.plan import plan_stage
from primer_ray.training.samples import Samples
from tests.runs import copy_of, members, without_ray

BRIEF = [
    *(f"train.stage{stage}.{setting}" for stage in (1, 2) for setting in ("steps=2", "batch=4")),
    "sources.reanalysis=null",
    *(f"ensembles.{name}.events=[2021-04-25]" for name in ("fused", "paper", "forecast")),
]
# Each operation on the pretend GPU passes through Python, so every loop is cut short.
CUT_SHORT = {
    "training.plan._MANY_READINGS": 0,
    "training.marginals._CHECKED_BATCHES": 1,
    "training.validation._MOST_BATCHES": 1,
    "calibration.settings.TAUS": (0.5,),
    "calibration.flow._FEWEST_STEPS": 1,
    "calibration.marginals._MOST_SAMPLES": 6,
    "calibration.marginals._FEWEST_STEPS": 3,
    "calibration.lead_time._MOST_FIELDS": 6,
    "calibration.lead_time._FEWEST_FIELDS": 1,
    "ensemble.prior.choose_solver": lambda *_, **__: Multistep(calls=2),
}


def batches(plan):
    samples = Samples(Prepared(plan.output), plan.metadata, "train")
    return [plan.batch_at(samples, step, 0, 1) for step in range(plan.steps)]


@pytest.fixture(scope="module")
def config(gpu, tmp_path_factory):
    """Trained and calibrated on the GPU, with a preset that has attention."""
    with pytest.MonkeyPatch.context() as patch, without_ray():
        patch.setitem(PRESETS, "tiny", dataclasses.replace(PRESETS["tiny"], attention=1, steps=(2, 2)))
        for name, value in CUT_SHORT.items():
            patch.setattr(f"primer_ray.{name}", value)
        config = load_config(simulate(str(tmp_path_factory.mktemp("gpu")), "miniature"), BRIEF)
        pipeline.prepare(config)
        with gpu():
            for stage in (1, 2):
                pipeline.train(config, stage)
        yield config
    kept.cache_clear()


def test_both_stages_are_validated_and_the_model_is_calibrated(config):
    for stage in (1, 2):
        losses = read_record(config.output, stage)["history"][-1]["validation"]
        assert 0 < losses["prior: satellite"] < math.inf
    sweeps = Checkpoint.header(weights_url(config.output, 2)).metadata.sweeps
    assert 0 < sweeps["satellite"].crps[0] < math.inf


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("stage", [1, 2])
def test_a_step_in_mixed_precision_moves_the_weights(gpu, config, stage, dtype):
    plan, types = plan_stage(config, stage, ""), set()
    with gpu(dtype) as device:
        learner = Learner(plan, device)
        learner.prior.output.register_forward_hook(lambda _, __, answer: types.add(answer.dtype))
        # float16 starts with a scale that may overflow by design, and skips steps until it has found a lower one.
        learner.scaler = torch.GradScaler(device.type, init_scale=2**10, enabled=learner.scaler.is_enabled())
        learner.learn(batches(plan)[0])
        assert learner.averaged.output.weight.any()  # it starts at zero
        assert learner.scaler.is_enabled() == (dtype == torch.float16)
    assert types == {dtype}


def test_a_resumed_learner_takes_the_same_next_step(gpu, config):
    plan, url = plan_stage(config, 1, ""), checkpoint_url(config.output, 1)
    first, second = batches(plan)
    with gpu() as device:
        learner, resumed = Learner(plan, device), Learner(plan, device)
        learner.learn(first)
        Checkpoint(plan.metadata, learner.tensors(), {"step": learner.step}).save(url)
        resumed.restore(Checkpoint.load(url))
        for one in (learner, resumed):
            torch.manual_seed(0)
            one.learn(second)
        ours, theirs = (one.averaged.output.weight.detach().cpu() for one in (learner, resumed))
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-2)


@pytest.mark.parametrize("name", ["fused", "paper", "forecast"])
def test_members_drawn_on_the_gpu_are_those_of_the_cpu(gpu, config, tmp_path, monkeypatch, name):
    on_gpu, on_cpu = (copy_of(config, tmp_path / folder, *BRIEF) for folder in ("gpu", "cpu"))
    with gpu():
        pipeline.generate(on_gpu, name)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    pipeline.generate(on_cpu, name)
    assert members(on_cpu, name).max() > 1
    np.testing.assert_allclose(members(on_gpu, name), members(on_cpu, name), rtol=0.01, atol=0.11)
