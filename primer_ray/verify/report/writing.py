"""Carrying out a study, and writing its report: `scores.json`, `stations.csv`, the figures and the page."""

import base64
import logging
import struct
from importlib import resources
from typing import Any

import jinja2

from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.verify.comparison import compare
from primer_ray.verify.diagnostics.climate import compare_climate
from primer_ray.verify.fields.comparison import compare_fields
from primer_ray.verify.report import gallery, results, summary
from primer_ray.verify.scores import SCORES
from primer_ray.verify.study import Study

logger = logging.getLogger(__name__)

Sections = dict[str, list[gallery.Exhibit]]

# What each file of ours holds, and a user's file of the same name would not.
_MARKS = {"index.html": b'content="PRIMER"', "stations.csv": b"delta_crps", "scores.json": b'"baselines"'}


def _refuse_foreign_files(folder: str) -> None:
    for name, mark in _MARKS.items():
        url = storage.join(folder, name)
        if storage.exists(url) and mark not in storage.read_bytes(url):
            raise InputError(
                f"{url} is not part of a report and would be overwritten. Move it, or choose another folder."
            )


def _replace(folder: str, files: dict[str, bytes], scores: dict[str, Any]) -> None:
    """`scores.json` goes first and returns last, so a report that has one is whole and of one run."""
    url = storage.join(folder, "scores.json")
    earlier = (storage.read_json(url) or {}).get("figures", [])
    storage.remove(url)
    for name in storage.names_in(storage.join(folder, "figures")):
        if name in earlier:
            storage.remove(storage.join(folder, "figures", name))
    for name, content in files.items():
        storage.write_bytes(storage.join(folder, name), content)
    storage.write_json(url, scores)


def _page(
    study: Study,
    scores: dict[str, Any],
    by_sample: dict[str, Sections],
    by_reference: list[list[gallery.Exhibit]],
    others: Sections,
) -> str:
    """The report as one HTML page that needs no network and runs no script."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "number": summary.number,
        "count": "{:,}".format,
        "percent": lambda share: "-" if share is None else f"{share:.1%}",
        "base64": lambda content: base64.b64encode(content).decode(),
        "size": lambda png: struct.unpack(">II", png[16:24]),  # width and height lie at a fixed place in the header
    }
    template = environment.from_string(resources.files(__package__).joinpath("page.html.j2").read_text("utf-8"))
    return template.render(
        study=study,
        scores=scores,
        by_sample=by_sample,
        by_reference=by_reference,
        others=others,
        summary=summary,
        definitions=SCORES,
    )


def write_report(study: Study, folder: str) -> dict[str, Any]:
    """Write `index.html`, `figures/`, `stations.csv` and `scores.json`; return the content of the last."""
    _refuse_foreign_files(folder)
    comparisons = compare(study.ensembles, study.truth, bool(study.folds)) if study.truth else []
    climates = [compare_climate(prior) for prior in study.priors]
    fields, notes = compare_fields(study.fields)
    scores = results.all_scores(study, comparisons, climates, fields)
    scores["notes"] += notes

    logger.info("Drawing figures")
    by_sample = {one.name: gallery.comparison_exhibits(study, one) for one in comparisons if one.observed.n}
    scored = {name for part in (scores, *scores["fields"]) for name in part["ensembles"]}
    unscored = [one for one in study.ensembles if one.name not in scored] + study.unscored
    by_reference = [gallery.field_exhibits(study, one) for one in fields]
    others = {
        "Ensembles that are not scored": gallery.unscored_exhibits(study, unscored),
        "The model": gallery.model_exhibits(study, climates),
    }
    exhibits = [one for part in (*by_sample.values(), others) for group in part.values() for one in group]
    exhibits += [one for group in by_reference for one in group]
    figures = {one.file: one.png for one in exhibits if one.png}
    scores["figures"] = list(figures)

    files = {f"figures/{name}": png for name, png in figures.items()}
    files["stations.csv"] = results.station_table(comparisons, study.folds).encode()
    files["index.html"] = _page(study, scores, by_sample, by_reference, others).encode()
    _replace(folder, files, scores)
    return scores
