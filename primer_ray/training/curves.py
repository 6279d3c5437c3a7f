"""The plot of the losses."""

import io
from typing import Any

from matplotlib.figure import Figure


def loss_plot(histories: dict[int, list[dict[str, Any]]]) -> bytes:
    """A PNG with a panel for the prior in each stage, and one for the marginals."""
    panels = [
        (stage, part, history)
        for stage, history in histories.items()
        for part in ("prior", "marginals")
        if part in history[0]["training"]
    ]
    figure = Figure(figsize=(3.8 * len(panels), 3.2), layout="constrained")
    for axes, (stage, part, history) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        steps = [check["step"] for check in history]
        axes.plot(steps, [check["training"][part] for check in history], ".--", color="0.4", label="training")
        for name in history[0]["validation"]:
            if name.startswith(part):
                label = ("validation" + name.removeprefix(part)).replace("$", r"\$")
                axes.plot(steps, [check["validation"][name] for check in history], ".-", label=label)
        kept = max(check["step"] for check in history if part in check["kept"])
        axes.axvline(kept, color="0.8", zorder=0, label="weights kept")
        axes.set(title=f"Stage {stage}: {part}", xlabel="step", ylabel="loss")
        axes.legend(fontsize=8, frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
