"""The plot of the losses in training and on the validation period."""

import io
from typing import Any

from matplotlib.figure import Figure


def loss_plot(histories: dict[str, list[dict[str, Any]]]) -> bytes:
    """A PNG with a panel for each part of the model, from its title and the checks of its training."""
    figure = Figure(figsize=(3.8 * len(histories), 3.8), layout="constrained")
    panels = figure.subplots(1, len(histories), squeeze=False)[0]
    for axes, (title, history) in zip(panels, histories.items(), strict=True):
        loss = "prior" if "prior" in history[0]["training"] else "marginals"
        steps = [check["step"] for check in history]
        axes.plot(steps, [check["training"][loss] for check in history], ".--", color="0.4", label="training")
        for name in history[0]["validation"]:
            if name.startswith(loss):
                label = ("validation" + name.removeprefix(loss)).replace("$", r"\$")
                axes.plot(steps, [check["validation"][name] for check in history], ".-", label=label)
        if kept := [check["step"] for check in history if loss in check["kept"]]:
            axes.axvline(max(kept), color="0.8", zorder=0, label="weights kept")
        axes.set(title=title, xlabel="step", ylabel="loss")
        axes.legend(fontsize=8, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.22), ncols=2)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
