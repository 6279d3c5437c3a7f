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

TREES = 60  # about one for each member
_NODE_SIZES = (1, 30, 100, 300)  # tried on the validation period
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
    def grow(cls, inputs: np.ndarray, outcomes: np.ndarray, rows: np.ndarray, random: np.random.Generator) -> Self:
        """`rows` are those that decide the splits."""
        splits = ExtraTreeRegressor(min_samples_leaf=5, max_features=0.5, random_state=random.integers(2**31))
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
        ordered = outcomes[np.argsort(leaves, kind="stable")]
        return cls(splits, ordered, before[:-1], before[last + 1] - before[:-1], parent)

    def draw(self, inputs: np.ndarray, node_size: int, uniforms: np.ndarray) -> np.ndarray:
        """One outcome for each row, from its smallest node that holds at least `node_size`."""
        node = self.splits.apply(inputs, check_input=False)
        while (small := (self.count[node] < node_size) & (node > 0)).any():
            node[small] = self.parent[node[small]]
        return self.outcomes[self.first[node] + (uniforms * self.count[node]).astype(int)]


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
        inputs, outcomes = past.predictors.features(guesses), past.observed / (guesses + offset)
        samples = (favouring_rain(guesses / offset, _SPLITTING_ROWS, random) for _ in range(TREES))
        grown = cls([_Tree.grow(inputs, outcomes.astype(np.float32), rows, random) for rows in samples], offset)
        candidates = [replace(grown, node_size=size) for size in _NODE_SIZES]
        return tuning.best(candidates, lambda one: one.members(tuning.predictors, tuned, tuning.uniforms))

    def members(self, given: Predictors, guesses: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """One draw for each of `uniforms`, (row, member): its leading digits pick a tree, the rest a row."""
        inputs = given.features(guesses)
        chosen, rest = np.divmod(uniforms * len(self.trees), 1)
        members = np.empty(uniforms.shape, np.float32)
        for number, tree in enumerate(self.trees):
            own = np.nonzero(chosen == number)
            members[own] = tree.draw(inputs[own[0]], self.node_size, rest[own])
        return members * (guesses[:, None] + self.offset)
