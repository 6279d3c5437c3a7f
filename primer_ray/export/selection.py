"""What an export holds: which steps of a store, as maps or at places, as members or as statistics."""

import datetime as dt
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np

from primer_ray.config.section import first_instant, last_instant
from primer_ray.data.manifest import some_of
from primer_ray.errors import InputError
from primer_ray.export.places import SeriesPlaces
from primer_ray.export.statistics import Statistic
from primer_ray.tasks import progress_bar
from primer_ray.verify.cases import Cases, blocks
from primer_ray.verify.stores import Store, read_cases

logger = logging.getLogger(__name__)

# The attributes of a store that say where its members came from. Its config stays behind: it holds the user's paths.
_PROVENANCE = ("title", "fingerprint", "model", "interval", "method", "prior", "background", "gauges")
# A block is in memory several times over: as read, as sorted or averaged, and as written.
_COPIES = 4


def _in_utc(times: np.ndarray) -> np.ndarray:
    return np.datetime_as_string(times, "s", "UTC")


def time_labels(cases: Cases) -> dict[str, np.ndarray]:
    """Each step's `start` and `end` as ISO 8601 text; for a forecast also its `init_time` and `lead_hours`."""
    labels = {"start": _in_utc(cases.start), "end": _in_utc(cases.start + cases.interval)}
    if cases.is_forecast:
        labels |= {"init_time": _in_utc(cases.init_time), "lead_hours": np.char.mod("%g", cases.lead_hours)}
    return labels


def steps_between(store: Store, first: dt.date | None, last: dt.date | None) -> Cases | None:
    """The steps, or the whole forecasts, that start from `first` to `last`. A bare date stands for its whole day."""
    if first is None and last is None:
        return store.cases
    if store.cases is None:
        raise InputError(f"{store.url} holds draws from a prior, which have no times. Leave out --from and --until.")
    starts = store.cases.init_time if store.cases.is_forecast else store.cases.start
    earliest, latest = first_instant(first or dt.date.min), last_instant(last or dt.date.max)
    chosen = (starts >= np.datetime64(earliest, "s")) & (starts <= np.datetime64(latest, "s"))
    if not chosen.any():
        raise InputError(
            f"Nothing in {store.url} starts within --from and --until. Choose times from {starts[0]} to {starts[-1]}."
        )
    return store.cases[chosen]


@dataclass(frozen=True, eq=False)
class Selection:
    """The values of one export, which a writer takes a block of steps at a time.

    Attributes:
        store: The ensemble.
        cases: Its steps to export. None for draws from a prior, which count as one step with no time.
        statistics: What to give in place of the members; empty for the members.
        places: The areas or points to give a series for; None for maps.
    """

    store: Store
    cases: Cases | None
    statistics: tuple[Statistic, ...] = ()
    places: SeriesPlaces | None = None

    @property
    def steps(self) -> int:
        return 1 if self.cases is None else len(self.cases)

    @property
    def layers(self) -> list[str]:
        """The names of the members or statistics: what each step has one map, or one column, of."""
        return [one.name for one in self.statistics] or [f"member_{number}" for number in range(self.store.members)]

    @property
    def provenance(self) -> dict[str, str]:
        """Attributes for the file, which say what it is and where it came from."""
        kept = {key: str(self.store.attributes[key]) for key in _PROVENANCE if key in self.store.attributes}
        return kept | {"source": f"primer-ray {version('primer-ray')}"}

    def _members(self, block: slice) -> np.ndarray:
        """(step, member, lat, lon), or (step, member, place)."""
        cases = None if self.cases is None else self.cases[block]
        fields = np.concatenate(list(self.store.draws()))[None] if cases is None else self.store.fields(cases)
        if self.places is None:
            return fields
        series, _ = self.places.means(fields)
        if self.places.exact and self.places.at_points is not None:
            held = self.places.at_points.isel(point=list(self.places.exact.values()))
            try:
                series[..., list(self.places.exact)] = held.to_numpy() if cases is None else read_cases(held, cases)
            except RuntimeError as error:  # what Zarr's codecs raise
                raise InputError(f"{self.store.url} is damaged ({error}). Delete it and draw it again.") from error
        return series

    def stream(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Blocks of steps in order, each with its values: (step, layer, lat, lon), or (step, layer, place).

        Statistics are taken last, so an area's spread is that of the members' own means over it. The mean of its
        cells' spreads would be too large, since their errors partly cancel.
        """
        names = self.places.names if self.places else []
        layers = max(self.store.members, len(self.layers))
        values_each = _COPIES * layers * max(self.store.lat.size * self.store.lon.size, len(names))
        blanks = np.zeros(len(names), int)
        with progress_bar("Exporting", self.steps) as show:
            for block in blocks(self.steps, values_each):
                values = self._members(block)
                if names:
                    blanks += np.isnan(values).any(1).sum(0)
                if self.statistics:
                    values = np.stack([one.of(values.swapaxes(0, 1)) for one in self.statistics], 1, dtype=np.float32)
                done = block.start + len(values)
                yield slice(block.start, done), values
                show(done, "")
        if blanks.any():
            lacking = (f"{name} ({count} of {self.steps})" for name, count in zip(names, blanks, strict=True) if count)
            logger.warning(
                "Steps are blank where a point, or too much of an area (see --min-cover), has no values: %s.",
                some_of(lacking),
            )
