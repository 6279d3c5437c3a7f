"""Scores, classical baselines, diagnostics and the report. Importing this package loads no numerical library."""

from typing import Any

from primer_ray.config import Config

__all__ = ["verify"]


def verify(config: Config) -> dict[str, Any]:
    """Score the config's ensembles at the test stations, write `<output>/report`, and return the scores."""
    from primer_ray.store import storage
    from primer_ray.verify.configured import configured_study
    from primer_ray.verify.report.writing import write_report

    return write_report(configured_study(config), storage.join(config.output, "report"))
