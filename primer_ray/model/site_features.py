"""From a model's sources to the features of sites, made the same way in training and in sampling. Needs no torch."""

from dataclasses import dataclass

import numpy as np

from primer_ray.conditional.features import FEATURES, FIRST_FEATURES, combined, point_features
from primer_ray.data.static import StaticField
from primer_ray.model.metadata import ModelMetadata


@dataclass(frozen=True)
class SiteFeatures:
    """Makes the features that the marginals read: of the background, of each product in it, and of static fields.

    A model's products are numbered from 1, in the order of its grids. Number 0 is any that it never saw.
    """

    metadata: ModelMetadata
    static: list[StaticField]

    @property
    def products(self) -> int:
        return len(self.metadata.names("grid")) + 1

    def of_product(self, name: str | None, rain: np.ndarray, position: np.ndarray) -> np.ndarray:
        """From one product's rain in mm, (3, row, column), to its features at (site, 2)."""
        metadata = self.metadata
        transformed = metadata.transform.forward(rain * metadata.gain.get(name or "", 1))
        position = position if metadata.at_points else np.floor(position) + 0.5
        return point_features(transformed, position, metadata.coarseness_of(name), metadata.transform.power)

    def of_place(self, position: np.ndarray, height: np.ndarray | None = None, cells: bool = False) -> np.ndarray:
        """The static fields' features at (site, 2). `cells` says that the sites stand for whole cells."""
        domain = self.metadata.domain
        lat, lon = (np.array([domain.south, domain.west]) + position.astype(float) * domain.resolution).T
        found = [one.features(lat, lon, height, domain.resolution * cells) for one in self.static]
        return np.concatenate([np.zeros((len(position), 0), np.float32), *found], -1)

    def joined(self, products: np.ndarray, present: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All the features, (..., site, feature), and each product's share in the background, (..., product).

        Args:
            products: (..., product, site, FEATURES), from `of_product`.
            present: Which products there are, (..., product).
            place: (..., site, feature), from `of_place`.
        """
        known = [self.metadata.product_weight.get(name, 1) for name in self.metadata.names("grid")]
        weights = (present * np.array([np.mean(known or [1]), *known])).astype(np.float32)
        mean, departures = combined(products, weights)
        mean = mean if self.metadata.at_points else mean[..., :FIRST_FEATURES]
        apart = list(np.moveaxis(departures, -3, 0)[1:]) * self.metadata.compares_products
        nothing = ~present.any(-1, keepdims=True) & (np.arange(self.products) == 0)
        shares = (weights + nothing) / (weights + nothing).sum(-1, keepdims=True)
        return np.concatenate([mean, *apart, place], -1, dtype=np.float32), shares

    def blank(self, *shape: int) -> np.ndarray:
        """Features of products that are all missing: `shape` is (..., site)."""
        return np.zeros((*shape[:-1], self.products, shape[-1], FEATURES), np.float32)
