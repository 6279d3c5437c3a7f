"""Which method draws an ensemble, under which prior."""

from dataclasses import dataclass
from typing import Literal

from primer_ray.config import Ensemble
from primer_ray.errors import InputError
from primer_ray.training.card import Card


@dataclass(frozen=True)
class Recipe:
    """An ensemble's settings with `auto` and the defaults resolved. `stage` is that of the weights to use."""

    method: Literal["conditional", "sdedit", "prior"]
    prior: str
    stage: int = 2
    tau: float = 1
    sampler: Literal["fast", "paper"] = "fast"


def choose_recipe(card: Card, wish: Ensemble) -> Recipe:
    """`card` is stage 2's. A grid named as the prior means its stage 1 prior, from before the gauges."""
    prior = wish.prior or card.prior
    if prior not in card.sources:
        raise InputError(f"prior: the model was not trained on {prior!r}. Use one of {', '.join(card.sources)}.")
    stage = 1 if wish.prior in card.names("grid") else 2
    obstacles = {
        "the model was trained without gauges": not card.conditional,
        "it has no background and no gauges to condition on": not (wish.background or wish.gauges),
        f"`prior: {prior}` belongs to sdedit": stage == 1 or prior != card.prior,
        "`tau` belongs to sdedit": wish.tau is not None,
        "`sampler: paper` belongs to sdedit": wish.sampler == "paper",
    }
    obstacle = next((reason for reason, holds in obstacles.items() if holds), None)
    if wish.method == "conditional" and obstacle:
        raise InputError(f"method: conditional cannot be used, since {obstacle}. Use `method: auto`.")
    if wish.tau and not wish.background:
        raise InputError("tau: there is no background to rewind. Remove it, or name a background.")
    if wish.method != "sdedit" and not obstacle:
        return Recipe("conditional", prior)
    if prior in card.unweighted.get(stage, []):
        raise InputError(f"prior: that of {prior} is untrained. Give it a share in train.stage{stage}.weights.")
    tau = (wish.tau or card.tau(wish.background)) if wish.background else 1
    return Recipe("sdedit" if wish.background or wish.gauges else "prior", prior, stage, tau, wish.sampler)


def check_recipes(card: Card, wishes: dict[str, Ensemble]) -> None:
    """Refuse what the finished model could not draw, from the card of either stage, before that is trained."""
    for name, wish in wishes.items():
        try:
            choose_recipe(card.model_copy(update={"stage": 2}), wish)
        except InputError as error:
            raise InputError(f"ensembles.{name}.{error}") from error
