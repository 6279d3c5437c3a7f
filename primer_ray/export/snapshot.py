"""Telling whether a run has changed the part of an ensemble that was being read."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from primer_ray.store.ensembles import attributes
from primer_ray.store.ledger import Ledger, ledger_url, read_ledger
from primer_ray.verify.cases import Cases


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What a store said of itself at one moment."""

    url: str
    attributes: dict[str, Any]
    ledger: Ledger

    @classmethod
    def of(cls, url: str) -> Self:
        return cls(url, attributes(url), read_ledger(ledger_url(url)))

    def still_holds(self, cases: Cases | None) -> bool:
        """Whether these steps have the members now that they had then, in the same places. Others may have changed."""
        now = Snapshot.of(self.url)
        if not (self.ledger and now.ledger and cases is not None):
            return now.attributes == self.attributes
        events = cases.init_time if cases.is_forecast else cases.start
        places = np.searchsorted(self.ledger["events"], events)
        if now.ledger["basis"] != self.ledger["basis"] or not now.attributes:
            return False
        if places.max() >= min(len(one["events"]) for one in (self.ledger, now.ledger)):
            return False
        same = all(np.array_equal(now.ledger[key][places], self.ledger[key][places]) for key in ("events", "digests"))
        return same and bool(self.ledger["digests"][places].all())  # zero marks a step that is being replaced
