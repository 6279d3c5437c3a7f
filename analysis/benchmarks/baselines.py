"""CRPS and time of each baseline on a run's validation period, beside the forest of the package quantile-forest.

The stations are those that the baselines are tuned at, so no test station is looked at. A kind's time includes
whatever it is the first to need, such as the predictors and the kriging.
"""

import argparse
import time

import numpy as np
from quantile_forest import RandomForestQuantileRegressor

from primer_ray.data.prepared import Prepared
from primer_ray.verify.baselines import KINDS_WITH_NEXT_STEP, Baselines
from primer_ray.verify.baselines.forest import TREES
from primer_ray.verify.baselines.history import History, histories
from primer_ray.verify.baselines.kriging import Kriging
from primer_ray.verify.baselines.predictors import PredictorReader, product_weights
from primer_ray.verify.scores import fair_crps

LEVELS = np.arange(0.01, 1, 0.02)


def package_crps(past: History, tuning: History) -> float:
    """Of a random forest on the same features, as twice its mean pinball loss over `LEVELS`."""
    weights = product_weights(past.predictors, past.observed)
    kriging = Kriging.tune(tuning, weights) if past.reader.assimilated else None
    inputs, later = (
        given.features(kriging.estimate(given) if kriging else given.smooth[:, 0] @ weights)
        for given in (past.predictors, tuning.predictors)
    )
    forest = RandomForestQuantileRegressor(
        TREES, min_samples_leaf=10, max_samples_leaf=None, max_features=0.3, random_state=0
    )
    errors = tuning.observed[:, None] - forest.fit(inputs, past.observed).predict(later, LEVELS.tolist())
    return float(2 * np.mean(errors * (LEVELS - (errors < 0))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", help="of a run that has been prepared")
    parser.add_argument("backgrounds", nargs="+", help="names of its gridded sources")
    parser.add_argument("--gauges", help="the source to assimilate")
    given = parser.parse_args()
    prepared = Prepared(given.output)
    baselines = Baselines(prepared, tuple(given.backgrounds), given.gauges)
    samples = histories(PredictorReader(prepared, baselines.background, baselines.assimilated))
    if samples is None:
        parser.error("the run has too few readings to fit a baseline on")
    past, tuning = samples
    for kind in [*baselines.kinds, "quantile-forest"]:
        started, clock = time.process_time(), time.perf_counter()
        if kind in baselines.kinds:
            crps = np.nanmean(fair_crps(baselines.draw(kind, tuning.cases, tuning.sites), tuning.readings))
        else:
            crps = package_crps(past, tuning)
        line = (
            f"CRPS {crps:.3f} mm, {time.process_time() - started:.1f} s of CPU in {time.perf_counter() - clock:.1f} s"
        )
        if kind in KINDS_WITH_NEXT_STEP and not tuning.cases.is_forecast:
            members = baselines.draw(kind, tuning.cases, tuning.sites, real_time=True)
            line += f"; CRPS in real time {np.nanmean(fair_crps(members, tuning.readings)):.3f} mm"
        print(f"{kind:<17} {line}", flush=True)


if __name__ == "__main__":
    main()
