"""What earlier releases stored still opens, whole.

Each archive in `stored/` is a finished run on the simulated `miniature` region, less the report's page and figures.
None is ever rewritten: a new format version adds one.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from primer_ray import load_config
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.generation import write_ensemble
from primer_ray.model.checkpoint import Checkpoint
from primer_ray.store import fingerprints
from primer_ray.store.ensembles import attributes, ensemble_url
from primer_ray.store.paths import weights_url
from primer_ray.verify import verify
from tests.runs import members


@pytest.fixture(params=["format-1.tar.xz"])
def stored(request, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "stored" / request.param, tmp_path)
    return load_config(tmp_path / "primer.yaml")


@pytest.mark.parametrize("name", ["fused", "corrected", "paper", "climate"])
def test_its_model_and_prepared_store_give_the_members_that_it_holds(stored, name):
    write_ensemble(stored, "again", stored.ensembles[name], stored.output, None, map)
    np.testing.assert_allclose(members(stored, "again"), members(stored, name), rtol=0.01, atol=0.11)


def test_its_ensembles_score_as_they_did(stored):
    before = json.loads(Path(stored.output, "report", "scores.json").read_text())["ensembles"]
    after = verify(stored)["ensembles"]
    for name in ("fused", "corrected", "paper", "forecast"):
        assert after[name]["crps"] == pytest.approx(before[name]["crps"], rel=1e-4)


def test_nothing_in_it_would_be_trained_or_drawn_again(stored):
    manifest = Prepared(stored.output).manifest
    for stage in (1, 2):
        metadata = Checkpoint.header(weights_url(stored.output, stage)).metadata
        assert metadata.fingerprint == fingerprints.of_part(stored, manifest, stage)
    for name in stored.ensembles:
        kept = attributes(ensemble_url(stored.output, name))["fingerprint"]
        assert kept == fingerprints.of_ensemble(stored, manifest, name)
