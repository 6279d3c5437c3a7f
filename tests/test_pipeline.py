import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from primer_ray import InputError, Model, load_config, pipeline
from primer_ray.data.prepared import Prepared
from primer_ray.distributed import trainer
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.store.lock import sole_writer
from primer_ray.store.paths import weights_url
from tests.runs import copy_of, members, modified


def rewrite_gauges(folder, change):
    path = Path(folder, "inputs/simulated_gauges.csv")
    table = pd.read_csv(path, comment="#", index_col=0)
    change(table)
    table.to_csv(path)


@pytest.mark.usefixtures("ray_session", "blank_figures")
def test_changing_the_test_stations_values_changes_no_weight_and_no_member(study, tmp_path, monkeypatch):
    """From nothing, in another folder and on Ray: this shows too that a whole run repeats exactly, there as here."""
    # Stage 1 goes through Ray Train, and stage 2 is one plain task.
    monkeypatch.setattr(trainer, "is_brief", lambda plan: plan.metadata.stage == 2)
    monkeypatch.setattr(trainer, "choose_resources", lambda *_: trainer.WorkerResources(1, 1, gpu=False))
    shutil.copytree(Path(study.output, "inputs"), tmp_path / "inputs")
    config = load_config(shutil.copy(Path(study.output, "primer.yaml"), tmp_path))
    held_out = Prepared(study.output).stations("gauges", ["test"])["station"].tolist()
    rewrite_gauges(tmp_path, lambda table: table.update(2 * table[held_out] + table[held_out].shift(1).fillna(0)))
    scores = pipeline.run(config)

    assert scores["ensembles"]["fused"]["crps"] > 1.5 * pipeline.verify(study)["ensembles"]["fused"]["crps"]
    for stage in (1, 2):
        ours, theirs = (Checkpoint.load(weights_url(one.output, stage)) for one in (config, study))
        torch.testing.assert_close(ours.tensors, theirs.tensors, atol=0, rtol=0)
        assert ours.metadata == theirs.metadata
    for name in study.ensembles:
        xr.testing.assert_equal(members(config, name), members(study, name))


def test_a_second_run_writes_nothing(study):
    before = modified(study, "**/*")
    assert pipeline.run(study)["ensembles"]["fused"]["n"] > 0
    assert modified(study, "**/*") == before


@pytest.mark.usefixtures("without_ray")
def test_a_changed_ensemble_is_redrawn_alone(study, tmp_path):
    config = copy_of(study, tmp_path, "ensembles.fused.members=5")
    before = modified(config, "model/*") | modified(config, "ensembles/corrected.zarr/**/*")
    with pytest.raises(InputError, match="fused is from other data or settings"):
        pipeline.verify(config)
    pipeline.generate(config)
    assert members(config, "fused").sizes["member"] == 5
    assert modified(config, "model/*") | modified(config, "ensembles/corrected.zarr/**/*") == before


@pytest.mark.usefixtures("without_ray")
def test_without_diffusion_the_same_marginals_serve_and_the_prior_s_ensembles_are_skipped(study, tmp_path, caplog):
    config = copy_of(study, tmp_path, "model.diffusion=false", "ensembles.forecast=null", "ensembles.corrected=null")
    before = modified(config, "model/*.safetensors") | modified(config, "ensembles/paper.zarr/**/*")
    pipeline.generate(config)
    assert "Skipping paper: it needs the diffusion prior" in caplog.text
    assert Model.load(config.output).describe()["methods"] == ["conditional"]
    assert 0.9 < members(config, "fused").mean() / members(study, "fused").mean() < 1.1

    pipeline.train(load_config(tmp_path / "primer.yaml"), 2)
    assert Model.load(config.output).describe()["methods"] == ["conditional", "sdedit"]
    assert modified(config, "model/*.safetensors") | modified(config, "ensembles/paper.zarr/**/*") == before


@pytest.mark.usefixtures("without_ray")
def test_readings_in_the_test_period_change_the_fused_members_and_no_forecast(study, tmp_path):
    config = copy_of(study, tmp_path)
    rewrite_gauges(tmp_path, lambda table: table.update(2 * table.loc["2021-04-19":]))
    before = modified(config, "model/*.safetensors")
    pipeline.generate(config)
    assert modified(config, "model/*.safetensors") == before
    assert not np.allclose(members(config, "fused"), members(study, "fused"))
    xr.testing.assert_equal(members(config, "forecast"), members(study, "forecast"))


@pytest.mark.parametrize("override", ["seed=1", "train.stage1.steps=21", "periods.train=[2021-01-05, 2021-03-31]"])
@pytest.mark.usefixtures("without_ray")
def test_a_model_from_other_settings_is_not_used(study, tmp_path, override):
    with pytest.raises(InputError, match="no stage 2 model for these data and settings"):
        pipeline.generate(copy_of(study, tmp_path, override))


@pytest.mark.usefixtures("without_ray")
def test_a_source_in_the_wrong_role_is_refused_before_training(study, tmp_path):
    with pytest.raises(InputError, match=r"ensembles.fused.background: gauges was read as gauges"):
        pipeline.run(copy_of(study, tmp_path, "ensembles.fused.background=gauges"))


def test_a_folder_that_someone_else_wrote_is_left_alone(study, tmp_path):
    (tmp_path / "prepared").mkdir()
    (tmp_path / "prepared/thesis.txt").write_text("mine")
    with pytest.raises(InputError, match="not written by PRIMER"):
        pipeline.prepare(study.model_copy(update={"output": str(tmp_path)}))
    assert [path.name for path in (tmp_path / "prepared").iterdir()] == ["thesis.txt"]


@pytest.mark.parametrize("remote", [False, True], ids=["local", "object store"])
def test_a_second_writer_is_refused_until_the_first_has_ended(tmp_path, monkeypatch, remote):
    monkeypatch.setattr("primer_ray.store.lock._HEARTBEAT", 0.2)
    output = f"memory://{tmp_path}" if remote else str(tmp_path)
    for _ in range(2):
        with sole_writer(output), pytest.raises(InputError, match="Another run"), sole_writer(output):
            pass


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (["train.stage1.weights={satellite: 1}", "ensembles.paper.prior=reanalysis"], "of reanalysis is untrained"),
        (["seed=5", "ensembles.fused.method=conditional", "ensembles.fused.tau=0.5"], "`tau` belongs to sdedit"),
    ],
)
@pytest.mark.usefixtures("without_ray")
def test_an_ensemble_that_cannot_be_drawn_is_refused_before_training(study, tmp_path, changes, cause):
    config = copy_of(study, tmp_path, *changes)
    before = modified(config, "model/*")
    with pytest.raises(InputError, match=cause):
        pipeline.train(config, 1)
    assert modified(config, "model/*") == before
