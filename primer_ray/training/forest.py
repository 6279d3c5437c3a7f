"""Growing the marginals' forest with scikit-learn, and turning it into the arrays of `conditional.forest`."""

import numpy as np
import torch
from sklearn.ensemble import ExtraTreesRegressor
from torch import Tensor

from primer_ray.conditional.forest import OUTCOMES

_SHARE_OF_INPUTS = 0.5  # that each split chooses from


def grow_forest(
    inputs: np.ndarray, outcomes: np.ndarray, trees: int, leaf_rows: int, random: np.random.Generator
) -> dict[str, Tensor]:
    """The state of a `Forest` with at least `leaf_rows` of the rows (row, input) in each leaf."""
    forest = ExtraTreesRegressor(
        trees, min_samples_leaf=leaf_rows, max_features=_SHARE_OF_INPUTS, random_state=int(random.integers(2**31))
    ).fit(np.asfortranarray(inputs), outcomes)  # a split reads one input of many rows
    parts: dict[str, list[np.ndarray]] = {}
    nodes = leaves = 0
    for tree, reached in zip(forest.estimators_, forest.apply(inputs).T, strict=True):
        own, is_leaf = np.arange(tree.tree_.node_count), tree.tree_.children_left < 0
        branches = np.where(is_leaf, own, [tree.tree_.children_left, tree.tree_.children_right]).T
        # A leaf keeps one outcome from each equal share of its rows, in their order: a stratified sample.
        ordered, count = outcomes[np.lexsort((outcomes, reached))], np.bincount(reached, minlength=len(own))[is_leaf]
        levels = (np.arange(OUTCOMES) + random.random((len(count), OUTCOMES))) / OUTCOMES
        kept = ordered[(count.cumsum() - count)[:, None] + (levels * count[:, None]).astype(int)]
        arrays = {
            "roots": np.array([nodes], np.int32),
            "split": tree.tree_.feature.clip(min=0).astype(np.int16),
            "threshold": tree.tree_.threshold.astype(np.float32),
            "branches": (branches + nodes).astype(np.int32),
            "leaf": ((is_leaf.cumsum() - 1).clip(min=0) + leaves).astype(np.int32),
            "outcomes": kept.astype(np.float16),
        }
        for name, array in arrays.items():
            parts.setdefault(name, []).append(array)
        nodes, leaves = nodes + len(own), leaves + len(count)
    return {name: torch.from_numpy(np.concatenate(arrays)).contiguous() for name, arrays in parts.items()}
