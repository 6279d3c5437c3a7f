"""The paper's sweep of τ, over the validation period in place of one event."""

import numpy as np

from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.drawing import Drawer
from primer_ray.ensemble.recipe import Recipe
from primer_ray.tuning.trial import Trial
from primer_ray.verify.scores import fair_crps

TAUS = (0.2, 0.4, 0.5, 0.6, 0.7, 0.8)
_MEMBERS = 6
_CELL_STEPS = 13_000  # the work for each τ


def try_tau(prepared: Prepared, whole: Drawer, background: str, tau: float) -> tuple[float, float]:
    """CRPS, and RMSE of the ensemble mean, of SDEdit under the default prior. Every τ gets the same noise."""
    trial = Trial.of(prepared, whole.card, assimilating=False)
    drawer = Drawer(whole.card, whole.networks, trial.surroundings)
    recipe = Recipe("sdedit", whole.card.prior, tau=tau)
    steps, weights = trial.weighted_steps(max(int(trial.effort * min(_CELL_STEPS / int(drawer.mask.sum()), 40)), 4))
    drawn = [drawer.draw(trial.evidence(step, background), recipe, range(_MEMBERS), 0) for step in steps]
    rain, observed = np.stack([one[:, *trial.cells.T].T for one in drawn]), trial.observed(steps)
    count = weights @ np.isfinite(rain[..., 0] + observed).sum(1) + 1e-9
    crps, squared = (
        weights @ np.nansum(error, 1) / count for error in (fair_crps(rain, observed), (rain.mean(-1) - observed) ** 2)
    )
    return float(crps), float(np.sqrt(squared))
