"""The baselines of the folds: each fits its own, and keeps their members at the stations that it withholds.

baselines/KEY.zarr   for one `Sources`, an array (case, site, member) for each kind
baselines/KEY.json   written last: the fingerprint, and the kinds
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd
import zarr

from primer_ray.cross_validation.folds import Fold
from primer_ray.data.prepared import Prepared
from primer_ray.store import storage
from primer_ray.store.fingerprints import REPORT_EDITION
from primer_ray.verify.baselines import KINDS_WITH_NEXT_STEP, MEMBERS
from primer_ray.verify.cases import Cases, blocks
from primer_ray.verify.gauges import withheld_gauges
from primer_ray.verify.roster import Sources
from primer_ray.verify.sites import Sites

_CASES_IN_A_CHUNK = 32


def _array_name(kind: str, real_time: bool) -> str:
    return f"{kind}_in_real_time" if real_time else kind


@dataclass(frozen=True)
class FoldBaselines:
    """The baselines of one fold for one set of sources. Calling it fits them, and keeps their members."""

    fold: Fold
    sources: Sources
    cases: Cases

    def url(self, suffix: str) -> str:
        return storage.join(self.fold.output, "baselines", storage.fingerprint(astuple(self.sources)) + suffix)

    @property
    def _fingerprint(self) -> str:
        return storage.fingerprint(REPORT_EDITION, self.fold.manifest.inputs, self.fold.config.seed, self.cases.keys)

    @property
    def done(self) -> bool:
        return (storage.read_json(self.url(".json")) or {}).get("fingerprint") == self._fingerprint

    @property
    def kinds(self) -> list[str]:
        return list(storage.read_json(self.url(".json"))["kinds"])

    def __call__(self) -> None:
        for suffix in (".json", ".zarr"):
            storage.remove(self.url(suffix))
        prepared = Prepared(self.fold.output)
        fit, sites = self.sources.fit(prepared, self.fold.config.seed), withheld_gauges(prepared).sites
        # One climatology, that of no sources, serves every ensemble.
        kinds = [kind for kind in fit.kinds if (kind == "climatology") == (self.sources == Sources())]
        has_next_step = bool(self.sources.backgrounds) and not self.cases.is_forecast
        wanted = [(kind, False) for kind in kinds]
        wanted += [(kind, True) for kind in kinds if has_next_step and kind in KINDS_WITH_NEXT_STEP]
        group = zarr.open_group(self.url(".zarr"), mode="a")
        for block in blocks(len(self.cases), len(wanted) * len(sites) * MEMBERS):
            some = self.cases[block]
            for kind, real_time in wanted:
                members = fit.draw(kind, some, sites, real_time)
                shape, chunks = ((cases, *members.shape[1:]) for cases in (len(self.cases), _CASES_IN_A_CHUNK))
                group.require_array(_array_name(kind, real_time), shape=shape, chunks=chunks, dtype="f4")[block] = (
                    members
                )
        storage.write_json(self.url(".json"), {"fingerprint": self._fingerprint, "kinds": kinds})


class JoinedBaselines:
    """The kept members of all folds for one set of sources, read as one `Baselines`: each station from its own fold.

    Attributes:
        kinds: Those that every fold could fit.
    """

    def __init__(self, parts: Sequence[FoldBaselines]) -> None:
        self.kinds = [kind for kind in parts[0].kinds if all(kind in part.kinds for part in parts)]
        self._rows = {key: row for row, key in enumerate(parts[0].cases.keys)}
        self._urls = [part.url(".zarr") for part in parts]
        self._names = pd.Index(
            np.concatenate([withheld_gauges(Prepared(one.fold.output)).sites.names for one in parts])
        )

    def draw(self, kind: str, cases: Cases, sites: Sites, real_time: bool = False) -> np.ndarray:
        rows = np.array([self._rows[key] for key in cases.keys])
        arrays = [zarr.open_array(url, path=_array_name(kind, real_time), mode="r") for url in self._urls]
        return np.hstack([np.asarray(array.oindex[rows]) for array in arrays])[:, self._names.get_indexer(sites.names)]
