import numpy as np
from quantile_forest import ExtraTreesQuantileRegressor

from primer_ray.data.prepared import Prepared
from primer_ray.verify.baselines.background import Background
from primer_ray.verify.baselines.forest import Forest
from primer_ray.verify.baselines.history import histories
from primer_ray.verify.baselines.predictors import PredictorReader
from primer_ray.verify.scores import fair_crps
from tests.verify.made import TEST


def test_the_forest_is_as_good_as_the_same_kind_of_forest_from_quantile_forest(world, random, tmp_path):
    world.prepare(tmp_path)
    prepared = Prepared(str(tmp_path))
    reader = PredictorReader(prepared, Background(prepared, ["satellite"]), None)
    past, tuning = histories(reader)
    everywhere = reader.read(reader.background.cases("test"), past.sites)
    observed = world.at(world.truth)[TEST, world.stations.role != "test"].ravel()
    before, tuned, guesses = (given.smooth[:, 0, 0] for given in (past.predictors, tuning.predictors, everywhere))

    ours = Forest.fit(past, before, tuning, tuned, 0).members(everywhere, guesses, random.random((len(observed), 100)))

    theirs = ExtraTreesQuantileRegressor(
        40, min_samples_leaf=5, max_samples_leaf=None, max_features=0.5, random_state=0
    )
    theirs.fit(past.predictors.features(before), past.observed)
    levels = np.arange(0.01, 1, 0.02)
    errors = observed[:, None] - theirs.predict(everywhere.features(guesses), levels.tolist())
    # The CRPS is twice the pinball loss, averaged over all levels.
    assert fair_crps(ours, observed).mean() < 1.03 * 2 * np.mean(errors * (levels - (errors < 0)))
