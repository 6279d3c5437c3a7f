"""What the marginals are given: gauges with their readings (the context), and the sites to predict (the targets)."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Sites:
    """A batch of steps. Each lists its context gauges, followed by its targets.

    Attributes:
        position: Cells north and east of the domain's corner, (sample, site, 2).
        features: Of the background and the static fields, (sample, site, feature): see `model.site_features`.
        readings: The context gauges' transformed rain, (sample, gauge), NaN where missing.
        products: Each product's share in the background, (sample, product). The first stands for an unknown one.
        calendar: The time of year and of day, (sample, 4).
    """

    position: Tensor
    features: Tensor
    readings: Tensor
    products: Tensor
    calendar: Tensor

    @property
    def gauges(self) -> int:
        """How many of the sites are context."""
        return self.readings.shape[1]

    @property
    def gauged(self) -> Tensor:
        """Whether each sample has any reading, (sample)."""
        return self.readings.isfinite().any(1)


@dataclass(frozen=True)
class Geography:
    """The scales of a domain and its gauge network. Lengths are in cells.

    Attributes:
        aspect: A cell's width over its height.
        spacing: The typical distance between gauges.
        length: The distance over which their correlation falls by a factor of e.
        unit: The length in which the networks measure distance, so that they learn alike on any grid.
    """

    shape: tuple[int, int]
    aspect: float
    spacing: float
    length: float
    unit: float = 1

    def ground(self, position: Tensor) -> Tensor:
        """Positions in cells, as coordinates in which distances are true and counted in `unit`."""
        return position * position.new_tensor([1 / self.unit, self.aspect / self.unit])
