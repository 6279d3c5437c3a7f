import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from primer_ray.data.prepared import FITTING_ROLES, Prepared
from primer_ray.training.context_target import ContextTargetSampler
from primer_ray.training.plan import plan_stage
from primer_ray.training.samples import Samples


@pytest.fixture(scope="module")
def plan(study):
    return plan_stage(study, 2, "")


def test_workers_give_the_same_number_of_gauges_in_a_step_and_other_numbers_in_others(plan):
    samples = Samples(Prepared(plan.output), plan.metadata.model_copy(update={"fine_grid": None}), "train")
    batches = [[plan.batch_at(samples, step, rank, 2) for rank in (0, 1)] for step in range(60)]
    assert len({batch["features"].shape for pair in batches for batch in pair}) == 1  # Ray Data stacks them
    given = np.array([[batch["context"] for batch in pair] for pair in batches])
    stations = len(samples.prepared.stations("gauges", FITTING_ROLES))
    np.testing.assert_array_equal(*given.T)
    assert 1 <= given.min() < 0.2 * stations < 0.7 * stations < given.max() <= stations


def test_a_small_network_beside_a_large_one_is_given_evidence_too(plan, tmp_path):
    store = shutil.copytree(Path(plan.output, "prepared"), tmp_path / "prepared")
    shutil.copytree(store / "gauges.zarr", store / "few.zarr")
    stations = pd.read_parquet(store / "gauges.parquet")
    stations.assign(role=np.where(stations.index < 6, "assimilate", "test")).to_parquet(store / "few.parquet")
    metadata = plan.metadata.model_copy(update={"sources": plan.metadata.sources | {"few": "gauges"}})
    context_target, random = ContextTargetSampler(Prepared(str(tmp_path)), metadata, "train"), np.random.default_rng(0)
    batches = [context_target(8, random, random) for _ in range(30)]
    small = [batch for batch in batches if len(np.unique(batch["position"][0], axis=0)) == 6]
    assert small
    for batch in small:
        given, targets = np.split(np.isfinite(batch["readings"]).any(0), [batch["context"]])
        assert given.any()
        assert targets.all()
        assert given.sum() + targets.sum() == 6


def test_a_validation_sample_holds_one_step_s_readings_each_at_its_own_station(plan):
    prepared, random = Prepared(plan.output), np.random.default_rng(0)
    batch = ContextTargetSampler(prepared, plan.metadata, "validate")(16, random, random)
    transformed = plan.metadata.transform.forward(prepared.gauges("gauges", prepared.steps("validate"), FITTING_ROLES))
    positions, given = prepared.positions("gauges"), batch["context"]
    for position, readings in zip(batch["position"], batch["readings"], strict=True):
        stations = np.abs(position[:, None] - positions).sum(-1).argmin(1)
        assert sorted(stations[1:]) == list(range(len(positions)))  # after one blank, each comes once
        assert np.isclose(transformed[:, stations[given:]], readings[given:], equal_nan=True).all(1).any()


def test_without_gauges_the_context_is_one_blank(plan):
    samples = ContextTargetSampler(Prepared(plan.output), plan.metadata, "train")
    batch = samples(lambda sites: 60 // sites, np.random.default_rng(0), gauged=False, most_targets=5)
    assert (batch["context"], batch["readings"].shape) == (1, (10, 6))
    assert np.isnan(batch["readings"][:, 0]).all()
