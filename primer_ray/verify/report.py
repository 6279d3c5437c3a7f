"""Carrying out a study, and writing its report."""

from typing import Any

from primer_ray import storage
from primer_ray.verify.contest import hold_contests
from primer_ray.verify.results import FORMAT_VERSION, contest_scores, station_table
from primer_ray.verify.study import Study


def write_report(study: Study, folder: str) -> dict[str, Any]:
    """Write `stations.csv` and `scores.json`, and return the content of the last."""
    contests = hold_contests(study.entrants, study.truth) if study.truth else []
    scores = {"format_version": FORMAT_VERSION, "simulated": study.simulated, "interval": study.interval}
    scores |= contest_scores(contests) | {"priors": {}, "notes": study.notes}
    storage.write_bytes(storage.join(folder, "stations.csv"), station_table(contests).encode())
    storage.write_json(storage.join(folder, "scores.json"), scores)
    return scores
