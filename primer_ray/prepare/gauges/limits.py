"""Amounts of rain that cannot be."""

from dataclasses import dataclass

import numpy as np

from primer_ray.data.limits import RECORD_MARGIN, world_record
from primer_ray.data.manifest import Finding
from primer_ray.prepare.gauges.network import some_of


@dataclass
class Limits:
    """Blanks readings below zero or far above the world record, and counts them for each station."""

    negative: np.ndarray
    impossible: np.ndarray
    extreme: np.ndarray

    @classmethod
    def of(cls, n_stations: int) -> "Limits":
        return cls(*np.zeros((3, n_stations), int))

    def screen(self, values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """Readings (step, station) over these lengths of time, without those that cannot be."""
        record = world_record(lengths)[:, None]
        negative, impossible = values < 0, values > RECORD_MARGIN * record
        self.negative += negative.sum(axis=0)
        self.impossible += impossible.sum(axis=0)
        self.extreme += ((values > record) & ~impossible).sum(axis=0)
        return np.where(negative | impossible, np.float32(np.nan), values)

    def findings(self, name: str, ids: np.ndarray) -> list[Finding]:
        remedy = "If they are a code for no reading, add it to `missing`."
        checks = (
            ("negative values", self.negative, True, "Dropped negative readings at {}. " + remedy),
            (
                "impossible values",
                self.impossible,
                True,
                "Dropped readings over twice the world record at {}.",
            ),
            ("extreme values", self.extreme, False, "Kept readings over the world record at {}. " + remedy),
        )
        return [
            Finding(
                source=name,
                check=check,
                message=message.format(some_of(ids[counts > 0])),
                dropped=int(counts.sum()) if dropped else 0,
            )
            for check, counts, dropped, message in checks
            if counts.any()
        ]
