"""The statistics that can be exported in place of the members: `mean`, `median`, `spread`, `q0.9` and `p10`."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from primer_ray.errors import InputError


@dataclass(frozen=True)
class Statistic:
    """One number that sums up the members. It is missing wherever a member is.

    Attributes:
        name: As the user wrote it, which names its column, band or variable.
        meaning: The same in words.
        of: Takes members along the first axis, and gives the statistic without that axis.
        units: `mm`, or `1` for a chance.
    """

    name: str
    meaning: str
    of: Callable[[np.ndarray], np.ndarray]
    units: str = "mm"


def _spread(members: np.ndarray) -> np.ndarray:
    """The sample standard deviation, which one member does not have."""
    return members.std(0, ddof=1) if len(members) > 1 else np.full_like(members[0], np.nan)


def _chance_above(members: np.ndarray, threshold: float) -> np.ndarray:
    return np.where(np.isnan(members).any(0), np.nan, (members > threshold).mean(0))


_NAMED = {
    "mean": Statistic("mean", "mean of the members", lambda members: members.mean(0)),
    "median": Statistic("median", "median of the members", lambda members: np.median(members, 0)),
    "spread": Statistic("spread", "standard deviation of the members", _spread),
}


def _statistic(name: str) -> Statistic:
    if name in _NAMED:
        return _NAMED[name]
    match = re.fullmatch(r"([qp])([0-9]*\.?[0-9]+)", name)
    if not match:
        raise InputError(
            f"--statistic: {name!r} is not known. Use mean, median, spread, a quantile such as q0.9, "
            "or the chance of over so many mm, such as p10."
        )
    level = float(match[2])
    if match[1] == "p":
        return Statistic(name, f"chance of over {level:g} mm", lambda members: _chance_above(members, level), "1")
    if level > 1:
        raise InputError(f"--statistic: {name} is no quantile. Give a share from 0 to 1: q0.9 is the 90th percentile.")
    return Statistic(name, f"{level:g} quantile of the members", lambda members: np.quantile(members, level, 0))


def parse_statistics(text: str) -> tuple[Statistic, ...]:
    """The statistics in a list such as `mean,q0.9,p10`, in its order and each once."""
    names = dict.fromkeys(name.strip().lower() for name in text.split(","))
    return tuple(map(_statistic, names))
