"""Which figures the report has, in which order, and under which names."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import matplotlib.style
import numpy as np

from primer_ray.verify.cases import evenly
from primer_ray.verify.comparison import Comparison
from primer_ray.verify.diagnostics.climate import Climate
from primer_ray.verify.fields.comparison import FieldComparison
from primer_ray.verify.fields.figures import field_figures
from primer_ray.verify.report.figures import calibration, events, gains, priors, realism, skill
from primer_ray.verify.report.figures.figure import STYLE, ReportFigure, Unsupported
from primer_ray.verify.study import StoredEnsemble, Study

logger = logging.getLogger(__name__)

# Under each heading: file name, title, and the function that draws it.
_OF_A_COMPARISON: dict[str, list[tuple[str, str, Callable[[Comparison], ReportFigure]]]] = {
    "Where and when it gains": [
        ("mean_rain", "Mean rain, raw and merged", events.mean_rain),
        ("lead_time", "Error by lead time", skill.by_lead_time),
        ("horizon", "Skill against climatology", skill.against_climatology),
        ("delta_raw", "Gain over the raw background", gains.against_raw),
        ("delta_baseline", "Gain over the reference ensemble", gains.against_reference),
        ("delta_rival", "Gain over the strongest baseline", gains.against_baseline),
        ("season", "Error by season", skill.by_season),
        ("distance", "Error by distance from a gauge", skill.by_distance),
        ("member_gain", "Gain of single members", skill.member_gains),
        ("pattern", "Spatial correlation with the gauges", skill.patterns),
    ],
    "Is the spread honest?": [
        ("ranks", "Rank histograms", calibration.ranks),
        ("reliability", "Reliability", calibration.reliability),
        ("spread", "Spread against error", calibration.spread_and_error),
    ],
    "Do members look like rain?": [
        ("case", "The wettest step", events.wettest_case),
        ("peak", "The step with the heaviest reading", events.heaviest_reading),
        ("series", "Series at stations", events.station_series),
        ("intensity", "Rain amounts", realism.intensities),
        ("lagged_correlation", "Lagged spatial correlation", realism.lagged_correlation),
        ("spectrum", "Power spectrum (RAPSD)", realism.spectra),
        ("autocorrelation", "Autocorrelation in time", realism.autocorrelation),
    ],
}
_OF_FORECASTS = (skill.by_lead_time, skill.against_climatology)
_OF_PRIORS = (gains.against_reference,)
_OF_FIELDS = (events.wettest_case, events.heaviest_reading, realism.spectra)


@dataclass(frozen=True)
class Exhibit:
    """One entry of the report: a figure as a PNG, or the reason why there is none.

    Attributes:
        text: How to read the figure; or, where there is no `png`, why it is left out.
    """

    file: str
    title: str
    text: str
    png: bytes | None = None


def _exhibit(study: Study, name: str, title: str, draw: Callable[[], ReportFigure]) -> Exhibit:
    logger.debug("Drawing %s", name)
    try:
        with matplotlib.style.context(STYLE, after_reset=True):
            drawn = draw()
            return Exhibit(f"{name}.png", title, drawn.caption, drawn.png(study.simulated))
    except Unsupported as reason:
        return Exhibit(f"{name}.png", title, str(reason))


def comparison_exhibits(study: Study, comparison: Comparison) -> dict[str, list[Exhibit]]:
    """The figures of one sample, under their headings."""
    has_fields = all(one.store.has_fields for one in comparison.ensembles)
    unwanted = [
        *(() if comparison.cases.is_forecast else _OF_FORECASTS),
        *(() if has_fields else _OF_FIELDS),
        *(() if study.has_diffusion or any(map(comparison.references, comparison.ensembles)) else _OF_PRIORS),
    ]
    return {
        heading: [
            _exhibit(study, f"{comparison.name}_{name}", title, partial(draw, comparison))
            for name, title, draw in figures
            if draw not in unwanted
        ]
        for heading, figures in _OF_A_COMPARISON.items()
    }


def field_exhibits(study: Study, comparison: FieldComparison) -> list[Exhibit]:
    """The figures of whole fields against one reference."""
    return [_exhibit(study, *figure) for figure in field_figures(comparison)]


def _unscored_case(ensemble: StoredEnsemble) -> ReportFigure:
    """With no gauges to say which step was wettest, the first member does, among a sample of steps."""
    cases = ensemble.cases[evenly(len(ensemble.cases), 50)]
    totals = [np.nansum(ensemble.store.fields(cases[index : index + 1], members=1)) for index in range(len(cases))]
    return events.case_panels([ensemble], cases[np.argmax(totals, keepdims=True)], None)


def unscored_exhibits(study: Study, ensembles: list[StoredEnsemble]) -> list[Exhibit]:
    """A wet step of each ensemble that no gauge could score."""
    return [
        _exhibit(study, f"{one.name}_case", f"A wet step of {one.name}", partial(_unscored_case, one))
        for one in ensembles
        if one.store.has_fields
    ]


def model_exhibits(study: Study, climates: list[Climate]) -> list[Exhibit]:
    """The figures of the model itself: its priors and τ, if it has a diffusion, and its training."""
    exhibits = []
    for climate in climates:
        name = climate.prior.name
        for kind, draw in (
            ("climate", partial(priors.climate_maps, climate)),
            ("spectrum", partial(priors.prior_spectrum, climate.prior)),
        ):
            exhibits.append(_exhibit(study, f"{name}_{kind}", f"The prior's {kind}, from the draws in {name}", draw))
    if study.has_diffusion and not climates:
        exhibits.append(Exhibit("climate.png", "The prior's climate", "no ensemble holds draws from a prior"))
    if study.has_diffusion:
        sweeps = study.fitted.get("tau_sweep") or {}
        exhibits.append(_exhibit(study, "tau", "Choice of τ", partial(priors.tau_sweep, sweeps)))
    if study.loss_plot:
        caption = "Where the validation loss rises while the training loss falls, the model is overfitting."
        exhibits.append(Exhibit("loss.png", "Training loss", caption, study.loss_plot))
    return exhibits
