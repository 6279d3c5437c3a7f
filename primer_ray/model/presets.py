"""Named sizes of the model, each with the training settings that suit it."""

from dataclasses import dataclass

from primer_ray.diffusion.network.architecture import Architecture

NEIGHBOURHOOD = 256  # gauges that the marginals see at once, in every preset


@dataclass(frozen=True)
class Preset(Architecture):
    """The sizes of the prior and of the marginals, and how long to train them.

    Attributes:
        margin_width: Channels of the network for the marginal distributions.
        steps: The most steps that each stage takes unless told otherwise.
        batch: Samples in a step, over all workers, memory allowing.
        marginal_steps: The most steps of the marginals' network.
        muon: The prior's hidden layers learn with Muon, which halves the steps that a small network needs.
    """

    margin_width: int
    steps: tuple[int, int]
    batch: int
    learning_rate: float
    marginal_steps: int = 30_000
    muon: bool = False


PRESETS = {
    "tiny": Preset(
        width=16,
        blocks=1,
        embedding=32,
        base=16,
        multipliers=(1, 2),
        depth=1,
        middle=0,
        attention=2,
        window=48,
        margin_width=32,
        steps=(150, 300),
        batch=16,
        learning_rate=4e-3,
        marginal_steps=400,
        muon=True,
    ),
    "small": Preset(
        width=24,
        blocks=1,
        embedding=64,
        base=24,
        multipliers=(1, 2, 2),
        depth=1,
        middle=0,
        attention=3,
        window=64,
        margin_width=64,
        steps=(600, 900),
        batch=16,
        learning_rate=3e-3,
        marginal_steps=1400,
        muon=True,
    ),
    "base": Preset(
        width=96,
        blocks=4,
        embedding=192,
        base=96,
        multipliers=(1, 2, 4, 4),
        depth=2,
        middle=2,
        attention=2,
        window=128,
        margin_width=128,
        steps=(100_000, 30_000),
        batch=32,
        learning_rate=3e-4,
    ),
    "paper": Preset(
        width=192,
        blocks=10,
        embedding=384,
        base=200,
        multipliers=(1, 2, 4, 8),
        depth=2,
        middle=4,
        attention=2,
        window=256,
        margin_width=128,
        steps=(400_000, 100_000),
        batch=8,
        learning_rate=1e-4,
    ),
}
