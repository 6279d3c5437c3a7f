"""Carrying out a cross-validation. Each piece is kept once it is finished, so a stopped one goes on from there."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from primer_ray.cross_validation.baselines import FoldBaselines
from primer_ray.cross_validation.folds import Fold, lend_stage_1, prepare_folds
from primer_ray.cross_validation.joining import joined_study
from primer_ray.cross_validation.plan import Plan
from primer_ray.cross_validation.roles import all_stations, deal
from primer_ray.data.prepared import Prepared
from primer_ray.errors import InputError, RunError
from primer_ray.steps import Steps
from primer_ray.store import fingerprints
from primer_ray.store.paths import MARGINALS
from primer_ray.tasks import tracked
from primer_ray.verify.cases import Cases
from primer_ray.verify.roster import Sources
from primer_ray.verify.study import Study

if TYPE_CHECKING:
    from primer_ray.training import plan as training

logger = logging.getLogger(__name__)


class Engine(Protocol):
    """What runs the work: tasks side by side, and one stage of the prior's training at a time."""

    def map(self, function: Callable[[Any], Any], items: Any, gpu: bool = False) -> Iterator[Any]: ...

    def train_prior(self, plan: "training.Plan") -> None: ...

    def close(self) -> None: ...


@contextmanager
def _errors_of(fold: Fold) -> Iterator[None]:
    try:
        yield
    except (InputError, RunError) as error:
        raise type(error)(f"In {fold}, without the stations that it withholds: {error}") from error


@dataclass(frozen=True)
class _FoldModel:
    """Calling it trains a fold's marginals. Without diffusion those are the whole model, so it then draws too."""

    fold: Fold

    def __call__(self) -> None:
        steps = Steps(self.fold.config, manifest=self.fold.manifest)
        steps.train(MARGINALS)
        if not self.fold.config.model.diffusion:
            _finish(steps)


def _finish(steps: Steps) -> None:
    steps.train_model()
    for name in steps.ensembles:
        steps.generate(name)


class _Warnings(logging.Handler):
    """Keeps what a task warns of, since a worker's own log is shown nowhere."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _carry_out(task: _FoldModel | FoldBaselines) -> list[str]:
    """Returns its warnings."""
    package, kept = logging.getLogger("primer_ray"), _Warnings()
    usual, package.handlers = package.handlers, [kept]
    try:
        with _errors_of(task.fold):
            task()
    finally:
        package.handlers = usual
    return kept.messages


def _baselines(plan: Plan, folds: list[Fold]) -> dict[Sources, list[FoldBaselines]]:
    """For each set of sources, every fold's baselines, on the cases of all the ensembles that meet them."""
    stores, cases = [Prepared(fold.output) for fold in folds], dict[Sources, list[Cases]]()
    for name, spec in plan.specs.items():
        cases.setdefault(Sources.of(spec, stores), []).append(plan.cases[name])
    cases[Sources()] = list(plan.cases.values())  # for climatology
    return {key: [FoldBaselines(fold, key, Cases.union(own)) for fold in folds] for key, own in cases.items()}


def _train_priors(steps: Steps, folds: list[Fold], engine: Engine) -> None:
    """Train and draw with the diffusion, a fold at a time: each of its steps can use every machine by itself."""
    shared = not fingerprints.sees_gauges(steps.config, steps.manifest, 1)
    if shared:
        steps.train(1)
    for fold in folds:
        logger.info("Starting on the diffusion of %s", fold)
        if shared:
            lend_stage_1(steps.output, fold)
        on_gpus = partial(engine.map, gpu=True)
        with _errors_of(fold):
            _finish(Steps(fold.config, engine.map, engine.train_prior, gpu_mapper=on_gpus, manifest=fold.manifest))


def run_folds(steps: Steps, count: int, engine: Engine) -> Study:
    """Prepare, train and draw so many folds of a prepared run, and return the study that joins them."""
    config, prepared = steps.config, Prepared(steps.output)
    dealt, plan = deal(all_stations(prepared), count), Plan.of(prepared, steps.ensembles, steps.skipped)
    folds = prepare_folds(config, prepared, dealt, plan.in_folds, engine.map)
    baselines = _baselines(plan, folds)
    # The long tasks go first, and the short ones fill the cores that those leave idle at the end.
    tasks = [*map(_FoldModel, folds), *(one for own in baselines.values() for one in own if not one.done)]
    logger.info("Training the models and fitting the baselines of %d folds, side by side", count)
    results = engine.map(_carry_out, tasks, gpu=config.model.diffusion)
    warned = [message for messages in tracked(results, "Cross-validating", len(tasks)) for message in messages]
    for message in dict.fromkeys(warned):
        logger.warning("%s", message)
    if config.model.diffusion:
        _train_priors(steps, folds, engine)
    engine.close()  # the rest needs no engine, and can use its memory
    return joined_study(config, plan, folds, baselines)
