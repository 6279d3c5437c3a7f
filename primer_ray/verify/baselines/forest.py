"""A quantile regression forest of extremely randomised trees.

Meinshausen (2006), Quantile regression forests, Journal of Machine Learning Research 7; with the trees of Geurts, Ernst
and Wehenkel (2006), Machine Learning 63. A test compares it with the package quantile-forest.

A member is the reading of a random training row that shares a node with the case, in a random tree.
Readings are held relative to a first guess, so that members can follow a storm beyond the training record.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from sklearn.tree import ExtraTreeRegressor

from primer_ray.verify.baselines.history import History, favouring_rain
from primer_ray.verify.baselines.predictors import Predictors
from primer_ray.verify.baselines.threads import in_threads

TREES = 60  # about one for each member
_NODE_SIZES = (1, 30, 100, 300, 1000, 3000)  # tried on the validation period; weak evidence needs large ones
# Each tree takes its splits from a sample, which bounds the cost; its nodes then hold every row.
_SPLITTING_ROWS = 30_000


@dataclass(frozen=True)
class _Tree:
    """One tree, and the outcomes of all training rows in each of its nodes.

    Attributes:
        outcomes: Ordered so that node i holds `count[i]` of them from `first[i]`.
        parent: Of each node; the root is its own.
    """

    splits: ExtraTreeRegressor
    outcomes: np.ndarray
    first: np.ndarray
    count: np.ndarray
    parent: np.ndarray

    @classmethod
    def grow(cls, inputs: np.ndarray, outcomes: np.ndarray, rows: np.ndarray, seed: np.integer) -> Self:
        """`rows` are those that decide the splits."""
        splits = ExtraTreeRegressor(min_samples_leaf=5, max_features=0.5, random_state=seed)
        splits.fit(inputs[rows], np.sqrt(outcomes[rows]))
        left, right = splits.tree_.children_left, splits.tree_.children_right
        nodes, inner = np.arange(len(left)), left >= 0
        parent = np.zeros_like(nodes)
        parent[left[inner]] = parent[right[inner]] = nodes[inner]
        # Nodes are numbered depth first, so a node's leaves run from itself to its rightmost descendant.
        last = np.where(inner, right, nodes)
        while inner[last].any():
            last = last[last]
        leaves = splits.apply(inputs, check_input=False)
        before = np.r_[0, np.cumsum(np.bincount(leaves, minlength=len(nodes)))]
        ordered = outcomes[np.argsort(leaves.astype(np.min_scalar_type(len(nodes))), kind="stable")]  # a radix sort
        return cls(splits, ordered, before[:-1], before[last + 1] - before[:-1], parent)

    def draw(self, leaves: np.ndarray, node_size: int, uniforms: np.ndarray) -> np.ndarray:
        """One outcome for each of `leaves`, from the smallest node above it that holds at least `node_size`."""
        above = np.where(self.count < node_size, self.parent, np.arange(len(self.parent)))
        while (above != above[above]).any():
            above = above[above]
        node = above[leaves]
        return self.outcomes[self.first[node] + (uniforms * self.count[node]).astype(int)]


@dataclass(frozen=True)
class _Route:
    """The members that one tree gives: their places in the flattened (row, member), leaves and random numbers."""

    places: np.ndarray
    leaves: np.ndarray
    uniforms: np.ndarray


@dataclass(frozen=True)
class Forest:
    """The trees, and how deep in them members are drawn.

    Attributes:
        offset: The mean wet reading, mm. Added to the guess, it leaves light rain nearly unscaled.
        node_size: A member comes from the smallest node around the case that holds so many training rows.
    """

    trees: list[_Tree]
    offset: float
    node_size: int = 1

    @classmethod
    def fit(cls, past: History, guesses: np.ndarray, tuning: History, tuned: np.ndarray, seed: int) -> Self:
        """`guesses` and `tuned` hold the first guess for the rows of `past` and of `tuning`."""
        random, offset = np.random.default_rng(seed), past.mean_wet_reading
        inputs, outcomes = past.predictors.features(guesses), (past.observed / (guesses + offset)).astype(np.float32)
        draws = [
            (favouring_rain(guesses / offset, _SPLITTING_ROWS, random), random.integers(2**31)) for _ in range(TREES)
        ]
        grown = cls(in_threads(lambda drawn: _Tree.grow(inputs, outcomes, *drawn), draws), offset)
        routes = grown._routes(tuning.predictors.features(tuned), tuning.uniforms)
        candidates = [replace(grown, node_size=size) for size in _NODE_SIZES]
        return tuning.best(candidates, lambda one: one._members(routes, tuned))

    def members(self, given: Predictors, guesses: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """One draw for each of `uniforms`, (row, member): its leading digits pick a tree, the rest a row."""
        return self._members(self._routes(given.features(guesses), uniforms), guesses)

    def _routes(self, inputs: np.ndarray, uniforms: np.ndarray) -> list[_Route]:
        """For each tree, the members that it gives."""
        rest, chosen = np.modf(uniforms.ravel() * len(self.trees))
        chosen = chosen.astype(np.min_scalar_type(len(self.trees)))
        ends = np.cumsum(np.bincount(chosen, minlength=len(self.trees)))
        by_tree = np.split(np.argsort(chosen, kind="stable"), ends[:-1])
        return [
            _Route(own, tree.splits.apply(inputs[own // uniforms.shape[1]], check_input=False), rest[own])
            for tree, own in zip(self.trees, by_tree, strict=True)
        ]

    def _members(self, routes: list[_Route], guesses: np.ndarray) -> np.ndarray:
        members = np.empty(sum(len(route.places) for route in routes), np.float32)
        for tree, route in zip(self.trees, routes, strict=True):
            members[route.places] = tree.draw(route.leaves, self.node_size, route.uniforms)
        return members.reshape(len(guesses), -1) * (guesses[:, None] + self.offset)
