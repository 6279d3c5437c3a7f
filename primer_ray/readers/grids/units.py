"""From the units that files state to millimetres."""

import re
from dataclasses import dataclass

import numpy as np

from primer_ray.data.intervals import SECOND
from primer_ray.errors import InputError

# A kilogram of water on a square metre is a millimetre deep.
_DEPTHS = {
    r"mm|millimet(?:er|re)s?|(?:kg|l) ?(?:m ?-2|/ ?m2)": 1.0,
    r"cm|centimet(?:er|re)s?": 10.0,
    r"m|met(?:er|re)s?": 1000.0,
    r"in|inch|inches": 25.4,
}
_SECONDS = {r"s|secs?|seconds?": 1, r"mins?|minutes?": 60, r"h|hrs?|hours?": 3600, r"d|dy|days?": 86400}
_NUMBER = r"\d+(?:\.\d+)?"
_FORM = re.compile(
    rf"(?P<scale>{_NUMBER})? ?(?P<depth>{'|'.join(_DEPTHS)})"
    rf"(?:(?: ?/ ?| (?=.*-1$))(?P<count>{_NUMBER})? ?(?P<time>{'|'.join(_SECONDS)}|months?)(?: ?-1)?)?"
)


@dataclass(frozen=True)
class Unit:
    """A unit of rain: `depth` millimetres, in `seconds` if it is a rate."""

    depth: float
    seconds: float | None = None

    def to_mm(self, lengths: np.ndarray) -> np.ndarray:
        """What turns a value into the amount that fell in a window of each length."""
        return self.depth * (lengths / SECOND / self.seconds if self.seconds else np.ones(len(lengths)))


def _look_up(table: dict[str, float] | dict[str, int], word: str) -> float | None:
    return next((value for pattern, value in table.items() if re.fullmatch(pattern, word)), None)


def parse_unit(text: str, place: str) -> Unit:
    """Read `m`, `0.1 mm`, `mm/hr`, `mm/3h`, `kg m**-2 s**-1` and their like."""
    plain = text.lower().translate(str.maketrans("²¹⁻_", "21- ", "*^(){}[]"))
    plain = re.sub(r" of water( equivalent)?", "", plain).replace(" per ", "/")
    match = _FORM.fullmatch(" ".join(re.sub(r"(?<!\d)\.|\.(?!\d)", " ", plain).split()))
    depth = match and float(match["scale"] or 1) * (_look_up(_DEPTHS, match["depth"]) or 0)
    if not match or not depth:
        cause = f"{text!r} is not a unit of rain" if text else "no units are given"
        otherwise = "; or `variable`, if this is another quantity" * bool(text)
        raise InputError(f"{place}: {cause}. State `units`, such as mm, m, mm/h or kg m-2 s-1{otherwise}.")
    seconds = _look_up(_SECONDS, match["time"] or "")
    return Unit(depth, seconds and seconds * float(match["count"] or 1))
