"""What earlier releases stored still opens, whole.

Each archive in `stored/` is a finished run on the simulated `miniature` region, less the report's page and figures.
That of format 2 has terrain, points, two products read together, a trained forecast with members, and an analysis.
None is ever rewritten: a new version adds one.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from primer_ray import InputError, Model, load_config
from primer_ray.calibration.lead_time import leads_for
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.generation import write_ensemble
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.prepare.preparation import prepare
from primer_ray.store import fingerprints, storage
from primer_ray.store.ensembles import attributes, ensemble_url
from primer_ray.store.paths import fitted_url, leads_url, weights_url
from primer_ray.verify import verify
from tests.runs import members


@pytest.fixture(params=["format-1.tar.xz", "format-2.tar.xz"])
def stored(request, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "stored" / request.param, tmp_path)
    return load_config(tmp_path / "primer.yaml")


@pytest.mark.parametrize("name", ["fused", "corrected", "paper", "climate"])
def test_its_model_and_prepared_store_give_the_members_that_it_holds(stored, name, monkeypatch):
    if Checkpoint.header(weights_url(stored.output, 2)).metadata.format_version == 1:
        # SDEdit's members were speckled then, by a Wiener filter that has since been corrected.
        monkeypatch.setattr("primer_ray.diffusion.mollifier.DAMPING", 0.05)
        monkeypatch.setattr("primer_ray.diffusion.mollifier._ITERATIONS", 40)
    write_ensemble(stored, "again", stored.ensembles[name], stored.output, None, map)
    np.testing.assert_allclose(members(stored, "again"), members(stored, name), rtol=0.01, atol=0.11)


@pytest.mark.parametrize("stored", ["format-2.tar.xz"], indirect=True)
def test_its_marginals_of_forecasts_give_the_members_that_it_holds(stored):
    leads = leads_for(stored.output, ("archive",))
    write_ensemble(stored, "again", stored.ensembles["archive"], stored.output, leads, map)
    np.testing.assert_allclose(members(stored, "again"), members(stored, "archive"), rtol=0.01, atol=0.11)


@pytest.mark.usefixtures("blank_figures")
def test_its_ensembles_score_as_they_did(stored):
    before = json.loads(Path(stored.output, "report", "scores.json").read_text())["ensembles"]
    after = verify(stored)["ensembles"]
    for name in ("fused", "corrected", "paper", "forecast"):
        assert after[name]["crps"] == pytest.approx(before[name]["crps"], rel=1e-4)


@pytest.mark.parametrize("inputs_read_again", [False, True])
def test_nothing_in_it_would_be_trained_or_drawn_again(stored, inputs_read_again):
    manifest = prepare(stored) if inputs_read_again else Prepared(stored.output).manifest
    for stage in (1, 2):
        metadata = Checkpoint.header(weights_url(stored.output, stage)).metadata
        assert metadata.fingerprint == fingerprints.of_part(stored, manifest, stage)
    for name in stored.ensembles:
        kept = attributes(ensemble_url(stored.output, name))["fingerprint"]
        assert kept == fingerprints.of_ensemble(stored, manifest, name)


def test_its_calibration_is_read_under_the_names_that_it_was_stored_with(stored):
    described = Model.load(stored.output).describe()
    assert described["fitted"].items() <= storage.read_json(fitted_url(stored.output))["settings"].items()
    assert described["fitted"]["with gauges"].startswith("stretch ")
    assert described["explained"]["with gauges"].startswith("spread inflation ")


def test_a_stored_setting_that_is_unknown_is_an_error(stored):
    fits = storage.read_json(leads_url(stored.output))
    fits["forecast"]["leads"]["fadeing"] = fits["forecast"]["leads"].pop("fading")
    storage.write_json(leads_url(stored.output), fits)
    with pytest.raises(InputError, match="fadeing is unknown"):
        Model.load(stored.output)


@pytest.mark.parametrize(
    "change", ["ensembles.fused.members=5", "ensembles.fused.points=inputs/simulated_stations.csv"]
)
def test_a_changed_or_later_setting_does_not_pass_for_the_stored_one(stored, change, monkeypatch):
    monkeypatch.chdir(stored.output)
    changed, manifest = load_config("primer.yaml", [change]), Prepared(stored.output).manifest
    assert fingerprints.of_ensemble(changed, manifest, "fused") != fingerprints.of_ensemble(stored, manifest, "fused")
