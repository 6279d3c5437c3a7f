"""From the windows of a file's fields to steps that do not overlap, each a field or the difference of two."""

from dataclasses import dataclass

import numpy as np

from primer_ray.data.intervals import usual

NOTHING = -1


@dataclass(frozen=True)
class Steps:
    """The steps of a record. Step i is field `plus[i]` less field `minus[i]`, or less NOTHING."""

    inits: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    plus: np.ndarray
    minus: np.ndarray

    def __len__(self) -> int:
        return len(self.plus)

    def __getitem__(self, which: np.ndarray | slice) -> "Steps":
        return Steps(self.inits[which], self.starts[which], self.ends[which], self.plus[which], self.minus[which])

    @property
    def lengths(self) -> np.ndarray:
        return self.ends - self.starts


def _repeats(*keys: np.ndarray) -> np.ndarray:
    """Which rows equal the row before them in every key. NaT equals NaT."""
    numbers = np.array([key.astype(np.int64) for key in keys])
    return np.r_[False, (numbers[:, 1:] == numbers[:, :-1]).all(axis=0)][: numbers.shape[1]]


def differences(inits: np.ndarray, origins: np.ndarray, ends: np.ndarray) -> tuple[Steps, np.ndarray]:
    """One step for each window: from the last end with the same origin, or else from the origin.

    Returns:
        The steps, and (n, 2) pairs of fields that have the same window, of which the first was used.
    """
    order = np.lexsort((ends, origins, inits))
    order = order[ends[order] > origins[order]]
    twice = _repeats(inits[order], origins[order], ends[order])
    twins = np.c_[np.roll(order, 1), order][twice]
    plus = order[~twice]
    follows = _repeats(inits[plus], origins[plus])
    starts = np.where(follows, np.roll(ends[plus], 1), origins[plus])
    return Steps(inits[plus], starts, ends[plus], plus, np.where(follows, np.roll(plus, 1), NOTHING)), twins


def one_for_each_lead(steps: Steps) -> Steps:
    """Choose among a forecast's steps that end together, as GFS's bucket and running total do.

    Best is one that starts where the last ended, and then the shortest. Of two equals, the bucket.
    """
    chosen: list[int] = []
    for init in np.unique(steps.inits):
        run = np.flatnonzero(steps.inits == init)
        ends = np.unique(steps.ends[run])
        first = ends[0] - (ends[1] - ends[0]) if len(ends) > 1 else ends[0]
        for previous, end in zip(np.r_[first, ends], ends, strict=False):
            rivals = run[steps.ends[run] == end][::-1]  # later origins first
            fitting = rivals[steps.starts[rivals] == previous]
            best = fitting[0] if fitting.size else rivals[steps.starts[rivals].argmax()]
            if end == ends[0] or steps.starts[best] >= previous:
                chosen.append(best)
    steps = steps[np.array(chosen, int)]
    return steps[np.lexsort((steps.inits, steps.starts))]


def in_sequence(steps: Steps) -> tuple[Steps, Steps]:
    """A series in order, and the steps that were left out because they overlap it.

    Steps of the usual length are kept before others, and those of a later run before those of an earlier.
    """
    odd = steps.lengths != usual(steps.lengths)
    order = np.lexsort((-steps.inits.astype(np.int64).astype(float), odd, steps.starts))
    steps, odd = steps[order], odd[order]
    kept = np.ones(len(steps), bool)
    if (steps.starts[1:] < steps.ends[:-1]).any():
        regular = steps[~odd]
        overlapped = np.searchsorted(regular.starts, steps.ends) > np.searchsorted(regular.ends, steps.starts, "right")
        reached = steps.starts[0]
        for index in range(len(steps)):
            kept[index] = steps.starts[index] >= reached and not (odd[index] and overlapped[index])
            reached = steps.ends[index] if kept[index] else reached
    return steps[kept], steps[~kept]
