import dataclasses
import json

import numpy as np
import pytest
import safetensors
import torch

from primer_ray import InputError, RunError
from primer_ray.data.prepared import Prepared
from primer_ray.diffusion.network.precision import has_bfloat16, mixed_precision
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.store.paths import checkpoint_url, read_record, weights_url
from primer_ray.training.learner import Learner
from primer_ray.training.loop import progress_so_far, run_stage
from primer_ray.training.plan import plan_stage
from primer_ray.training.samples import Samples
from tests.runs import copy_of

CPU = torch.device("cpu")


@pytest.fixture
def plan(study, tmp_path):
    return plan_stage(copy_of(study, tmp_path, "train.stage2.batch=4"), 2, "a fingerprint")


def batches(plan, first=0, stop=None):
    samples = Samples(Prepared(plan.output), plan.metadata, "train")
    return [plan.batch_at(samples, step, 0, 1) for step in range(first, stop or plan.steps)]


def test_a_resumed_stage_ends_with_the_weights_of_an_unbroken_one(plan):
    run_stage(plan, batches(plan, stop=15), CPU)
    assert progress_so_far(plan)["step"] == 10
    resumed = run_stage(plan, batches(plan, first=10), CPU)
    other = dataclasses.replace(plan, metadata=plan.metadata.model_copy(update={"fingerprint": "other settings"}))
    assert not progress_so_far(other)
    torch.testing.assert_close(resumed.tensors(), run_stage(other, batches(plan), CPU).tensors(), atol=0, rtol=0)


def test_a_loss_that_is_not_finite_stops_the_run_and_leaves_the_last_good_checkpoint(plan):
    poisoned = batches(plan)
    poisoned[12]["field"] *= 1e30
    with pytest.raises(RunError, match="not finite at step 13 of stage 2"):
        run_stage(plan, poisoned, CPU)
    kept = Checkpoint.load(checkpoint_url(plan.output, 2))
    assert kept.progress["step"] == 10
    assert all(tensor.isfinite().all() for group in kept.tensors.values() for tensor in group.values())


def test_a_failed_write_of_the_progress_does_not_end_training(plan, monkeypatch):
    def unreachable(*_):
        raise RuntimeError("Could not connect to the endpoint")  # botocore's is no OSError either

    monkeypatch.setattr("primer_ray.training.progress.storage.write_json", unreachable)
    assert run_stage(plan, batches(plan, stop=2), CPU).step == 2


def test_stage_2_and_its_average_start_from_stage_1(plan):
    learner, first = run_stage(plan, [], CPU), Checkpoint.load(weights_url(plan.output, 1)).networks()
    for prior in (learner.prior, learner.averaged):
        torch.testing.assert_close(prior.state_dict(), first.prior.state_dict())


def test_training_stops_once_the_validation_loss_stalls(plan, monkeypatch):
    losses = iter([3, 2, 2.5, 1.999, 2.7, 1])
    monkeypatch.setattr(
        "primer_ray.training.loop.Validation",
        lambda *_: lambda: dict.fromkeys(["prior: gauges", "marginals"], next(losses)),
    )
    patient = dataclasses.replace(plan, steps=80, patient=True)
    assert run_stage(patient, batches(patient), CPU).step == 50
    assert [check["step"] for check in progress_so_far(plan)["history"] if check["kept"]] == [10, 20, 40]


def test_a_batch_too_large_for_memory_is_taken_in_pieces(plan):
    learner = Learner(plan, CPU)
    learner.at_once = 3
    assert [len(piece["field"]) for piece in learner.pieces(batches(plan, stop=1)[0])] == [2, 2]
    assert 0.2 < learner.learn(batches(plan, stop=1)[0])["prior"] < 3


def test_bfloat16_is_used_only_where_the_processor_has_it(plan, monkeypatch):
    wide = dataclasses.replace(plan.metadata.preset, width=96)
    with mixed_precision(CPU, wide):
        assert torch.is_autocast_enabled("cpu") == has_bfloat16(CPU)
    monkeypatch.setattr("primer_ray.diffusion.network.precision.has_bfloat16", lambda _: False)
    with mixed_precision(CPU, wide):
        assert not torch.is_autocast_enabled("cpu")


def test_sources_are_mixed_by_weight(study, tmp_path):
    plan = plan_stage(copy_of(study, tmp_path, "train.stage2.weights={satellite: 1, gauges: 3}"), 2, "")
    labels = np.concatenate([batch["source"] for batch in batches(plan)])
    assert np.bincount(labels).tolist() == [80, 0, 240]


def test_a_coarse_source_keeps_its_own_cells_and_gauges_stay_points(plan):
    prepared, transform = Prepared(plan.output), plan.metadata.transform
    fields = Samples(prepared, plan.metadata, "train").fields(["reanalysis", "gauges"] * 5, np.random.default_rng(0))[
        "field"
    ]
    rows, columns = prepared.holders("reanalysis")
    own = transform.standard(prepared.values("reanalysis", prepared.steps("train")))
    for field in fields[::2]:
        row, column = np.nonzero(np.isfinite(field))
        assert len(set(zip(rows[row], columns[column], strict=True))) == len(row) == len(set(rows)) * len(set(columns))
        assert (own[:, rows[row], columns[column]] == field[row, column]).all(1).any()
    stations = prepared.stations("gauges", ["train", "assimilate"])
    assert set(map(tuple, np.argwhere(np.isfinite(fields[1::2]).any(0)))) <= set(
        zip(stations["row"], stations["column"], strict=True)
    )


def test_each_source_has_a_validation_loss(study):
    last = read_record(study.output, 2)["history"][-1]["validation"]
    assert {"prior: satellite", "prior: reanalysis", "prior: gauges", "flow"} <= set(last)


def test_a_checkpoint_is_plain_safetensors_with_all_that_sampling_needs(study):
    with safetensors.safe_open(weights_url(study.output, 2), "pt") as file:
        metadata = json.loads(file.metadata()["primer"])["card"]
    assert (metadata["format_version"], metadata["domain"]["rows"], metadata["sources"]["gauges"]) == (2, 10, "gauges")
    assert 0.3 <= metadata["transform"]["power"] <= 0.6


def test_a_damaged_or_later_checkpoint_is_refused(study, tmp_path):
    good = Checkpoint.load(weights_url(study.output, 2))
    Checkpoint(good.metadata.model_copy(update={"format_version": 99}), good.tensors).save(str(tmp_path / "later"))
    (tmp_path / "cut").write_bytes((tmp_path / "later").read_bytes()[:5000])
    (tmp_path / "text").write_text("These are no weights.")
    for name, cause in (("later", "format version 99"), ("cut", "damaged"), ("text", "damaged"), ("none", "not exist")):
        for read in (Checkpoint.load, Checkpoint.header):
            with pytest.raises(InputError, match=cause):
                read(str(tmp_path / name))
