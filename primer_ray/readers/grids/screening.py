"""What the checks of a grid's values dropped, as findings."""

from collections import Counter

from primer_ray.data.manifest import Finding
from primer_ray.errors import InputError
from primer_ray.readers.grids.record import GridRecord


def screening_findings(name: str, record: GridRecord, counts: Counter[str]) -> list[Finding]:
    """What the reader dropped. More than a few such values mean that the file is misread."""
    place = f"{record.name}: {record.variable}"
    if counts["impossible"] > max(10, counts["wet"] / 100):
        raise InputError(
            f"{place}, read in {record.native_units!r}, is above any rain ever measured in "
            f"{counts['impossible']:,} places. State its true `units`, or its code for no value as "
            "`missing`."
        )
    if counts["fallen"] > max(10, counts["wet"] / 20):
        raise InputError(
            f"{place} was read as running totals, yet falls in {counts['fallen']:,} places. Correct `accumulation`."
        )
    reasons = {
        "negative": "were -1 or less, and so codes for no value",
        "fallen": "were falls of a running total by 1 mm or more",
        "impossible": "were above any rain ever measured",
    }
    return [
        Finding(
            source=name,
            check=check,
            message=f"{counts[check]:,} values {reason}, and were dropped.",
            dropped=counts[check],
        )
        for check, reason in reasons.items()
        if counts[check]
    ]
