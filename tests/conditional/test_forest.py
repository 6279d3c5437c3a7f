import numpy as np
import torch
from sklearn.ensemble import ExtraTreesRegressor

from primer_ray.conditional.forest import OUTCOMES, Forest, fitted_quantiles
from primer_ray.conditional.quantile_function import QuantileFunction
from primer_ray.training.forest import grow_forest


def test_the_arrays_reach_the_leaves_that_scikit_learn_reaches(monkeypatch):
    grown = []
    fit = ExtraTreesRegressor.fit
    monkeypatch.setattr(ExtraTreesRegressor, "fit", lambda *given: grown.append(given[0]) or fit(*given))
    random = np.random.default_rng(0)
    inputs, new = random.random((2, 2000, 3), np.float32)
    forest = Forest()
    forest.load_state_dict(grow_forest(inputs, 3 * inputs[:, 0] + inputs[:, 1] ** 2, 5, 10, random))
    ours = forest(torch.from_numpy(new)).view(len(new), 5, OUTCOMES).mean(-1)
    theirs = np.stack([tree.predict(new) for tree in grown[0].estimators_], 1)
    assert np.abs(ours.numpy() - theirs).mean() < 0.02 < 0.1 * theirs.std()


def test_a_censored_normal_sample_gives_back_its_line_below_the_dry_level_too():
    latent = torch.special.ndtri((torch.arange(4000) + 0.5) / 4000)
    medians = torch.tensor([[-0.6], [0.1], [2.0]])
    sample = medians + 0.5 * latent
    fitted = QuantileFunction(fitted_quantiles(sample.where(sample >= 0.05, 0), dry=0.05))
    at = torch.tensor([[-1.0], [0.0], [1.0], [2.5]])
    torch.testing.assert_close(fitted.at(at), medians.T + 0.5 * at, atol=0.02, rtol=0)


def test_a_sample_that_is_all_dry_stays_dry():
    assert QuantileFunction(fitted_quantiles(torch.zeros(500), dry=0.05)).at(torch.tensor(2.7)) < 0.05
