"""Named sizes of the model, each with the training settings that suit it."""

from dataclasses import dataclass

NEIGHBOURHOOD = 256  # gauges that the margins see at once, in every preset


@dataclass(frozen=True)
class Preset:
    """Attributes:
    width, blocks: Channels of the sparse blocks, and their number on each side of the U-Net.
    embedding: Size of the time and source embeddings.
    base, multipliers, depth: The U-Net's channels at each level, and its blocks for each level.
    middle: Further blocks at its coarsest level.
    attention: The first level of the U-Net with attention and dropout.
    window: Side, in cells, of what the network sees at once. The U-Net's grid has half the resolution.
    margin_width: Channels of the network for the cells' distributions.
    steps: The most steps that each stage takes unless told otherwise.
    batch: Samples in a step, over all workers, memory allowing.
    """

    width: int
    blocks: int
    embedding: int
    base: int
    multipliers: tuple[int, ...]
    depth: int
    middle: int
    attention: int
    window: int
    margin_width: int
    steps: tuple[int, int]
    batch: int
    learning_rate: float


PRESETS = {
    "tiny": Preset(16, 1, 32, 16, (1, 2), 1, 0, 2, 48, 32, (300, 500), 16, 4e-3),
    "small": Preset(24, 1, 64, 24, (1, 2, 2), 1, 0, 3, 64, 64, (1800, 2000), 16, 3e-3),
    "base": Preset(96, 4, 192, 96, (1, 2, 4, 4), 2, 2, 2, 128, 128, (100_000, 30_000), 32, 3e-4),
    "paper": Preset(192, 10, 384, 200, (1, 2, 4, 8), 2, 4, 2, 256, 128, (400_000, 100_000), 8, 1e-4),
}
