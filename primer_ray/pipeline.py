"""The steps of a run in order: prepare, train, generate and verify. Each does nothing if its result is up to date.

Example:
    ```python
    config = primer_ray.load_config("primer.yaml")
    scores = pipeline.run(config)
    ```
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from primer_ray.config import Config
from primer_ray.cross_validation import FOLDS
from primer_ray.errors import InputError, plain_disk_errors
from primer_ray.steps import Steps, tell
from primer_ray.store.lock import sole_writer

if TYPE_CHECKING:
    from primer_ray.training.plan import Plan

__all__ = ["cross_validate", "generate", "prepare", "run", "train", "verify"]


class _OnRay(ExitStack):
    """Runs a config's work on Ray, which is imported and started when first needed, and stops with `close`."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self._config = config

    def _start(self) -> None:
        from primer_ray.distributed.session import session

        self.enter_context(session())

    def map(self, function: Callable[[Any], Any], items: Iterable[Any], gpu: bool = False) -> Iterator[Any]:
        from primer_ray.distributed.fanout import ray_map

        self._start()
        return ray_map(function, items, gpu=gpu, output=self._config.output)

    def train_prior(self, plan: "Plan") -> None:
        from primer_ray.distributed.nodes import on_a_cluster
        from primer_ray.distributed.trainer import is_brief, train_on_ray
        from primer_ray.training.loop import train_here

        self._start()
        workers = self._config.train.workers
        if workers or on_a_cluster() or not is_brief(plan):
            train_on_ray(plan, workers=workers)
        else:
            list(self.map(train_here, [plan], gpu=True))


@contextmanager
def _running(config: Config, retrain: bool = False) -> Iterator[tuple[Steps, _OnRay]]:
    with plain_disk_errors(config.output), sole_writer(config.output), _OnRay(config) as ray:
        yield Steps(config, ray.map, ray.train_prior, gpu_mapper=partial(ray.map, gpu=True), retrain=retrain), ray


def prepare(config: Config) -> None:
    """Read, check and align all sources into `<output>/prepared`. The other steps do this first if need be.

    Args:
        config: From `load_config`.
    """
    with _running(config) as (steps, _):
        if not steps.prepared_anew:
            tell(steps.manifest.summary())


def train(config: Config, stage: int) -> None:
    """Train into `<output>/model`, resuming from the last checkpoint.

    Args:
        config: From `load_config`.
        stage: 1 trains the prior on the grids. 2 trains the marginals, and then the prior on the gauges too.
            With `model.diffusion` off there is no stage 1, and stage 2 is the marginals alone.
    """
    if stage not in (1, 2):
        raise InputError(f"There is no stage {stage}. Train stage 1, then stage 2.")
    if stage == 1 and not config.model.diffusion:
        raise InputError("Stage 1 trains the diffusion prior, and `model.diffusion` is off. Train stage 2.")
    with _running(config) as (steps, _):
        if stage == 1:
            steps.train(1)
            return
        if config.model.diffusion:
            steps.require_trained(1)
        steps.train_model()


def generate(config: Config, ensemble: str | None = None) -> None:
    """Draw ensembles into `<output>/ensembles`, resuming.

    Args:
        config: From `load_config`.
        ensemble: The name of the one to draw. By default all are drawn.
    """
    with _running(config) as (steps, _):
        if ensemble is not None and ensemble not in steps.ensembles:
            raise InputError(f"No ensemble is named {ensemble!r}. The config has {', '.join(steps.ensembles)}.")
        steps.use_model()
        for name in [ensemble] if ensemble else steps.ensembles:
            steps.generate(name)


def verify(config: Config) -> dict[str, Any]:
    """Score the ensembles at the test stations, beside the baselines, and write `<output>/report`.

    Args:
        config: From `load_config`.

    Returns:
        The content of the report's `scores.json`.
    """
    with _running(config) as (steps, _):
        return steps.verify()


def run(config: Config, retrain: bool = False) -> dict[str, Any]:
    """Take all the steps. Inputs that have only grown train nothing, and only steps with new evidence are drawn.

    Args:
        config: From `load_config`.
        retrain: Train again on all that the inputs now hold. Periods and roles that are not stated are worked out anew.

    Returns:
        The content of the report's `scores.json`.
    """
    with _running(config, retrain) as (steps, ray):
        steps.train_model()
        for name in steps.ensembles:
            steps.generate(name)
        ray.close()  # verification needs none, and can use its memory
        return steps.verify()


def cross_validate(config: Config, folds: int = FOLDS) -> dict[str, Any]:
    """Score every station once, by a model and baselines that never saw it, and write `<output>/cross_validation`.

    Args:
        config: From `load_config`.
        folds: Into how many groups the stations are dealt. Each is withheld in turn.

    Returns:
        The content of that folder's `scores.json`.
    """
    from primer_ray.cross_validation.report import cross_validated

    with _running(config) as (steps, ray):
        return cross_validated(steps, folds, ray)
