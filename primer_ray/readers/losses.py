"""The account of rain that a file holds and its record does not."""

from collections.abc import Iterable
from dataclasses import dataclass

from primer_ray.config import Source
from primer_ray.errors import InputError

# The share of its rain that a source may lose without the user's word.
MAX_LOSS = 0.01


@dataclass(frozen=True)
class Loss:
    """Readings that were dropped for one reason.

    Attributes:
        why: Completes "readings that ...".
        readings: How many.
        mm: The rain in them, summed over all sites; 0 where they hold no amount.
        remedy: How to keep them. Blank if dropping them is right: the provider flagged them, or they failed
            one of the documented checks.
    """

    why: str
    readings: int
    mm: float = 0.0
    remedy: str = ""

    def __str__(self) -> str:
        held = f", with {self.mm:,.1f} mm in all" if self.mm else ""
        return f"Dropped readings that {self.why}: {self.readings:,}{held}."


def allowed_share(source: Source) -> float:
    """The share of its rain that a source may lose, in the losses that have a remedy."""
    return MAX_LOSS if source.max_loss is None else source.max_loss


def require_small_loss(place: str, losses: Iterable[Loss], kept_mm: float, source: Source) -> None:
    """Refuse to lose more of the rain than `max_loss`, in the losses that have a remedy.

    Args:
        place: The file, for the message.
        losses: All that was dropped.
        kept_mm: The rain that is left, summed over all sites.
        source: What the user stated.
    """
    avoidable = [loss for loss in losses if loss.remedy and loss.mm > 0]
    lost_mm = sum(loss.mm for loss in avoidable)
    if lost_mm > allowed_share(source) * (kept_mm + lost_mm):
        worst, share = max(avoidable, key=lambda loss: loss.mm), lost_mm / (kept_mm + lost_mm)
        raise InputError(
            f"{place} would lose {share:.1%} of its rain, in {worst.readings:,} readings that {worst.why}. "
            f"{worst.remedy} Or set `max_loss` to {min(share + 0.005, 1):.2f} to drop them."
        )
