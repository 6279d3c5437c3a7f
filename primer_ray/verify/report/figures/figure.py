"""What all figures share: size, colours, legends, and how one becomes a file."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from primer_ray.verify.comparison import Comparison, Method
from primer_ray.verify.study import StoredEnsemble

WIDTH = 9.0  # inches
STYLE: dict[Any, Any] = {
    "figure.dpi": 130,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    # Names come from users, and a dollar sign in one must stay a dollar sign.
    "text.parse_math": False,
}
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
GAUGES: dict[str, Any] = {"color": "black", "label": "gauges", "linewidth": 2}
GUIDE: dict[str, Any] = {"color": "0.3", "linewidth": 0.7, "zorder": 1}
_DASHES = ("--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)))


class Unsupported(Exception):
    """The data cannot support a figure. The message says why."""


@dataclass(frozen=True)
class ReportFigure:
    """A finished figure, with its caption.

    Attributes:
        caption: How to read the figure, in a sentence or two.
    """

    figure: Figure
    caption: str

    def png(self, simulated: bool) -> bytes:
        if simulated:
            self.figure.suptitle("Simulated data", x=0.995, ha="right", color="#a33a00", fontsize=9)
        content = io.BytesIO()
        # `savefig` would draw everything twice.
        FigureCanvasAgg(self.figure).print_png(content)
        return content.getvalue()


def panels(count: int, most_across: int = 3, height: float = 3.2, **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure with so many panels, each `height` inches tall. `shared` goes to `Figure.subplots`."""
    rows = -(-count // most_across)
    across = -(-count // rows)
    figure = Figure((min(WIDTH, 1 + 4.5 * across), rows * height + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, across, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
        axes[axes.index(spare) - across].tick_params(labelbottom=True)
    return figure, axes[:count]


def line(comparison: Comparison, method: Method) -> dict[str, Any]:
    """A method looks the same in every figure of a comparison: ensembles in colour, baselines dashed in grey."""
    if isinstance(method, StoredEnsemble):
        turn, place = divmod(list(comparison.statistics).index(method), len(COLOURS))
        return {"color": COLOURS[place], "linestyle": ("-", *_DASHES)[turn % 5], "label": method.name}
    place = comparison.featured_baselines.index(method)
    shade = "0.6" if method.kind == "raw" else "0.3"
    return {"color": shade, "linestyle": _DASHES[place % len(_DASHES)], "label": method.name}


def legend(figure: Figure) -> None:
    """One legend under all panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    columns = int(figure.get_figwidth() / (0.7 + 0.065 * max(map(len, entries))))
    figure.legend(
        list(entries.values()),
        list(entries),
        loc="outside lower center",
        ncols=max(1, min(columns, len(entries))),
    )


def logarithmic(axes: Axes, which: str) -> None:
    """Make the `x` axis, the `y` axis or both logarithmic, with plain numbers. Call it after drawing."""
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        narrow = np.ptp(np.log10(axis.get_view_interval())) < 2.2
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_locator(NullLocator())
