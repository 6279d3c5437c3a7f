"""The `primer cross-validate` command."""

from typing import Annotated

import typer

from primer_ray.cli import console
from primer_ray.cli.commands import ConfigPath, Overrides, Quick, _loaded
from primer_ray.cross_validation import FOLDER, FOLDS


def cross_validate(
    config: ConfigPath = "primer.yaml",
    folds: Annotated[int, typer.Option(metavar="K", min=2, help="groups of stations, withheld in turn")] = FOLDS,
    overrides: Overrides = None,
    quick: Quick = False,
) -> None:
    """Score every station once, by a model and baselines that never saw it."""
    from primer_ray import pipeline

    settings = _loaded(config, overrides, quick)
    console.show_scores(pipeline.cross_validate(settings, folds), settings.output, FOLDER)
