"""A quantile regression forest (Meinshausen 2006) of extremely randomised trees.

A member is the reading of a random training row that shares a node with the case, in a random tree.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from sklearn.tree import ExtraTreeRegressor

from primer_ray.verify.rivals.evidence import DRIFT_SCALE, Predictors
from primer_ray.verify.rivals.history import History

TREES = 60
# Each tree takes its splits from a sample, which bounds the cost; its nodes then hold every row.
_SPLITTING_ROWS = 60_000
_NEAREST = 5


def features(given: Predictors, kriged: np.ndarray | None) -> np.ndarray:
    """The background at several scales, place and season; with gauges, kriging and the nearest readings.

    Rain enters as its square root, since these trees cut uniformly between a column's extremes.
    """
    raw = np.where(np.isnan(given.raw), given.smooth[:, 0], given.raw)
    columns = [np.sqrt(np.c_[raw, given.smooth]), given.setting]
    if kriged is not None:
        near = given.readings[:, :_NEAREST]
        distance = np.linalg.norm(given.offsets[:, :_NEAREST], axis=-1)
        around = np.sqrt(np.where(np.isnan(given.readings), kriged[:, None], given.readings))
        contrast = np.sqrt(given.smooth[:, DRIFT_SCALE]) - np.sqrt(given.drift[:, :_NEAREST]).mean(1)
        columns += [np.sqrt(kriged), around[:, :_NEAREST], around.mean(1), around.std(1), contrast]
        columns += [np.where(np.isnan(near), -1, distance)]
    return np.column_stack(columns).astype(np.float32)


@dataclass(frozen=True)
class _Tree:
    """Attributes:
    outcomes: Of the training rows, ordered so that node i holds `count[i]` of them from `first[i]`.
    """

    splits: ExtraTreeRegressor
    outcomes: np.ndarray
    first: np.ndarray
    count: np.ndarray
    parent: np.ndarray

    @classmethod
    def grow(cls, inputs: np.ndarray, outcomes: np.ndarray, random: np.random.Generator) -> Self:
        rows = np.sort(random.permutation(len(inputs))[:_SPLITTING_ROWS])
        splits = ExtraTreeRegressor(min_samples_leaf=3, max_features=0.5, random_state=random.integers(2**31))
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
    trees: list[_Tree]
    node_size: int

    @classmethod
    def fit(
        cls, inputs: np.ndarray, outcomes: np.ndarray, tuning: History, tuned: np.ndarray, seed: int
    ) -> Self:
        """`tuned` holds the features of the rows of `tuning`."""
        random = np.random.default_rng(seed)
        grown = cls([_Tree.grow(inputs, outcomes, random) for _ in range(TREES)], 1)
        candidates = [replace(grown, node_size=size) for size in (1, 10, 30, 100)]
        return tuning.best(candidates, lambda one: one.members(tuned, tuning.uniforms))

    def members(self, inputs: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """One draw for each of `uniforms`, (row, member): its whole part picks a tree, the rest a row."""
        chosen, rest = np.divmod(uniforms * len(self.trees), 1)
        members = np.empty(uniforms.shape, np.float32)
        for number, tree in enumerate(self.trees):
            own = np.nonzero(chosen == number)
            members[own] = tree.draw(inputs[own[0]], self.node_size, rest[own])
        return members
