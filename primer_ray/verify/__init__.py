"""Verification: ensembles and their baselines, scored at gauges that none of them saw.

In the order of the work:

    configured, standalone   what is to be scored, as a `Study`: from a config, or from any stores and a gauge table
    stores, gauges           reading members and readings, at `sites` and for `cases`
    roster                   which baselines each ensemble meets
    baselines/               kriging, a quantile forest and the other methods to beat
    scores                   the formulas; to add a score, add it to `SCORES` there
    statistics, comparison   their sums, for all methods on the same readings
    bootstrap                how sure a difference is
    diagnostics/             whether members look like rain
    fields/                  whole fields against a fine grid, such as radar
    report/                  scores.json, the summary, the figures and the page

Importing this package loads no numerical library.
"""

from collections.abc import Mapping
from typing import Any

from primer_ray.config import Config

__all__ = ["verify"]


def verify(config: Config, skipped: Mapping[str, str] = {}) -> dict[str, Any]:
    """Score the config's ensembles at the test stations, and write `<output>/report`.

    Args:
        config: Of a run whose ensembles have been drawn.
        skipped: Ensembles to leave out, by name, each with the reason that the report is to give.

    Returns:
        The content of `scores.json`.

    Example:
        >>> scores = verify(load_config("primer.yaml"))
        >>> scores["ensembles"]["fused"]["crps"], scores["baselines"]["kriging"]["crps"]
    """
    from primer_ray.store import storage
    from primer_ray.verify.configured import configured_study
    from primer_ray.verify.report.writing import write_report

    return write_report(configured_study(config, skipped), storage.join(config.output, "report"))
