import numpy as np
import pytest
import torch

from primer_ray.conditional.quantile_function import LENGTHS, SLOPES, QuantileFunction
from primer_ray.data.prepared import Prepared
from primer_ray.training.context_target import ContextTargetSampler
from primer_ray.training.fine_grid import FineGridSampler, degraded
from primer_ray.training.latent_fields import NormalScores
from primer_ray.training.plan import plan_stage


@pytest.fixture(scope="module")
def plan(study):
    return plan_stage(study, 2, "")


@pytest.mark.parametrize("coarse", [["reanalysis"], []])
def test_the_targets_are_the_fine_grid_s_cells_and_it_is_never_their_background(plan, coarse):
    prepared, metadata = Prepared(plan.output), plan.metadata.model_copy(update={"coarse": coarse})
    assert metadata.fine_grid == "satellite"
    samples = FineGridSampler(ContextTargetSampler(prepared, metadata, "validate"))
    batch = samples(12, np.random.default_rng(0), most_targets=30)
    fields = prepared.background("satellite", prepared.steps("validate")) * metadata.gain["satellite"]
    context = batch["context"]
    for position, readings in zip(batch["position"][:, context:], batch["readings"][:, context:], strict=True):
        at_cells = metadata.transform.forward(fields[:, *position.astype(int).T])
        assert np.isclose(at_cells, readings, equal_nan=True).all(1).any()
    assert not batch["products"][:, metadata.product_number("satellite")].any()
    assert batch["products"][:, metadata.product_number("reanalysis")].any() == bool(coarse)


def test_a_degraded_copy_is_in_blocks_and_unbiased():
    random = np.random.default_rng(0)
    copies = np.stack([degraded(np.full((3, 42, 38), 5, np.float32), random)[1] for _ in range(100)])
    np.testing.assert_array_equal(copies[:, :40:4], copies[:, 3:40:4])
    assert copies.mean() == pytest.approx(5, rel=0.06)
    assert np.log(copies).std() == pytest.approx(0.5, rel=0.2)


def test_a_grid_that_is_wetter_and_less_variable_than_the_marginals_still_gives_standard_normal_fields(plan):
    torch.manual_seed(0)
    metadata, (rows, columns) = plan.metadata, plan.metadata.window
    parameters = torch.tensor([0.0, *[1] * SLOPES, 1, 1, *[0] * (len(LENGTHS) - 1)])
    rain = 0.3 + 0.5 * torch.randn(100, 1 + rows * columns)
    cells = torch.ones(rows, columns).nonzero() + 0.5
    batch = dict.fromkeys(["features", "products", "calendar"]) | {
        "readings": rain * (rain > metadata.transform.dry),
        "position": torch.cat([cells[:1], cells]).expand(100, -1, -1),
        "around": torch.zeros(100, 2, dtype=torch.long),
        "context": torch.tensor(1),
    }
    scores = NormalScores(lambda _: QuantileFunction(parameters.expand(100, len(cells), -1)), metadata)
    scores.fit([batch])
    latent = scores(batch).latent
    assert (scores.mean, scores.deviation) == pytest.approx((0.3, 0.5), abs=0.02)
    assert (latent.mean().item(), latent.std().item()) == pytest.approx((0, 1), abs=0.03)
