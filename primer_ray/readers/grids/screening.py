"""What the checks of a grid dropped: as losses for `inspect`, and as findings for `prepare`."""

from collections import Counter

from primer_ray.data.manifest import Finding
from primer_ray.errors import InputError
from primer_ray.readers.grids.record import GridRecord
from primer_ray.readers.losses import Loss

_REASONS = {
    "negative": "are -1 or less, and so codes for no value",
    "fallen": "are falls of a running total by 1 mm or more",
    "impossible": "are above any rain ever measured",
}


def screening_losses(record: GridRecord, counts: Counter[str]) -> dict[str, Loss]:
    """What each check dropped, from the counts of `GridRecord.screened`. Many mean that the file is misread."""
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
    return {check: Loss(why, counts[check], counts[f"{check}_mm"]) for check, why in _REASONS.items() if counts[check]}


def screening_findings(name: str, record: GridRecord, counts: Counter[str]) -> list[Finding]:
    """The same, for the manifest of the source `name`."""
    losses = screening_losses(record, counts)
    return [
        Finding(source=name, check=check, message=str(loss), dropped=loss.readings) for check, loss in losses.items()
    ]


def overlap_losses(record: GridRecord) -> list[Loss]:
    """The rain in the steps that overlap others. All of them are read for it, and may be most of the files."""
    if not (steps := record.overlapping):
        return []
    why = "are of steps that overlap the others, which may hold the same rain"
    return [Loss(why, len(steps) * record.n_sites, sum(record.totals(steps)))]
