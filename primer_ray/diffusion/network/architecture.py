"""The sizes of the prior's network."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Architecture:
    """The widths and depths from which a `PointNetwork` is built.

    Attributes:
        width, blocks: Channels of the sparse blocks, and their number on each side of the U-Net.
        embedding: Size of the time and source embeddings.
        base, multipliers, depth: The U-Net's channels at each level, and its blocks for each level.
        middle: Further blocks at its coarsest level.
        attention: The first level of the U-Net with attention and dropout.
        window: Side, in cells, of what the network sees at once. The U-Net's grid has half the resolution.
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
