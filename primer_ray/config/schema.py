"""The keys of the config, with their defaults and limits."""

import datetime as dt
import itertools
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from primer_ray.config.section import Duration, Moment, Name, Section, first_instant, last_instant
from primer_ray.config.source import Source

MAX_MEMBERS = 2000
MAX_CELLS = 4_000_000


class Rectangle(Section):
    """Cell edges in degrees. An east edge below the west edge crosses 180°."""

    lat: tuple[float, float]
    lon: tuple[float, float]
    resolution: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _check_edges(self) -> Self:
        if not -90 <= self.lat[0] < self.lat[1] <= 90:
            raise ValueError(f"lat is {list(self.lat)}; give [south, north] between -90 and 90")
        if self.lon[0] == self.lon[1] or not all(-360 <= edge <= 360 for edge in self.lon):
            raise ValueError(f"lon is {list(self.lon)}; give [west, east] between -360 and 360")
        return self


def _listed(given: Any) -> Any:
    """One pair stands for a list of one pair."""
    single = isinstance(given, list | tuple) and given and not isinstance(given[0], list | tuple)
    return [given] if single else given


Spans = Annotated[list[tuple[Moment, Moment]], BeforeValidator(_listed), Field(min_length=1)]


class Periods(Section):
    """A step belongs to the period that holds its start; both ends are included."""

    train: Spans | None = None
    validation: Spans | None = Field(default=None, alias="validate")
    test: Spans | None = None

    def spans(self) -> dict[str, list[tuple[dt.datetime, dt.datetime]]]:
        """First and last instant, in UTC, of each span of the periods that were given."""
        given = {"train": self.train, "validate": self.validation, "test": self.test}
        return {
            name: [(first_instant(first), last_instant(last)) for first, last in pairs]
            for name, pairs in given.items()
            if pairs
        }

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        spans = sorted((*span, name) for name, pairs in self.spans().items() for span in pairs)
        for first, last, name in spans:
            if last < first:
                raise ValueError(f"{name} ends ({last}) before it starts ({first}); swap the two")
        for (_, end, earlier), (start, _, later) in itertools.pairwise(spans):
            if start <= end:
                raise ValueError(f"{earlier} and {later} overlap from {start}; give each time to one period")
        return self


class Architecture(Section):
    """The size of the model, and whether it has a diffusion prior or the marginals and the copula alone."""

    preset: Literal["tiny", "small", "base", "paper"] = "small"
    diffusion: bool = True


class Stage(Section):
    """The training of one stage. What is left out is worked out from the data and the machine."""

    steps: int | None = Field(default=None, ge=1, le=100_000_000)
    batch: int | None = Field(default=None, ge=1, le=4096)
    learning_rate: float | None = Field(default=None, gt=0)
    weights: dict[Name, Annotated[float, Field(ge=0)]] | None = None


class Training(Section):
    """How the prior is trained: by how many workers, and each stage."""

    workers: int | None = Field(default=None, ge=1)
    stage1: Stage = Stage()
    stage2: Stage = Stage()


class Heaviest(Section):
    """The paper's events: the steps with the wettest gauge, then those with the wettest mean."""

    peak: int = Field(default=0, ge=0)
    mean: int = Field(default=0, ge=0)


class Between(Section):
    """All the steps from one time to another, both included."""

    first: Moment = Field(alias="from")
    last: Moment = Field(alias="to")


def _event_form(given: Any) -> str:
    if isinstance(given, Between) or (isinstance(given, dict) and {"from", "to"} & set(given)):
        return "(range)"
    if isinstance(given, dict | Heaviest):
        return "(heaviest)"
    return "(times)" if isinstance(given, list) else "(all)"


Events = Annotated[
    Annotated[Literal["all", "record"], Tag("(all)")]
    | Annotated[Heaviest, Tag("(heaviest)")]
    | Annotated[Between, Tag("(range)")]
    | Annotated[list[Moment], Tag("(times)")],
    Discriminator(_event_form),
]


def _one_or_several(given: Any) -> Any:
    """A list of one name means the same as that name."""
    if isinstance(given, list | tuple):
        if len(set(map(str, given))) < len(given):
            raise ValueError("a source is listed twice; list each once")
        return given[0] if len(given) == 1 else list(given) or None
    return given


Backgrounds = Annotated[
    Annotated[Name, Tag("(one)")] | Annotated[list[Name], Tag("(several)")],
    Discriminator(lambda given: "(several)" if isinstance(given, list) else "(one)"),
]


class Ensemble(Section):
    """One ensemble to draw: its evidence, its method, and the steps and points that it covers.

    Attributes:
        stations: Which of the gauges to assimilate: those with the role `assimilate`, or all, whatever their role.
            With all, no station is left to score it independently.
        events: `all` is the test period. `record` is every step that the inputs hold, and grows with them.
        flow: Off, the conditional method leaves the diffusion out, which shows what the diffusion adds.
    """

    background: Annotated[Backgrounds | None, BeforeValidator(_one_or_several)] = None
    gauges: Name | None = None
    stations: Literal["assimilate", "all"] = "assimilate"
    points: str | None = None
    prior: Name | None = None
    method: Literal["auto", "conditional", "sdedit"] = "auto"
    members: int = Field(default=50, ge=1, le=MAX_MEMBERS)
    tau: float | None = Field(default=None, gt=0, le=1)
    sampler: Literal["fast", "paper"] = "fast"
    flow: bool = True
    events: Events = "all"

    @model_validator(mode="after")
    def _check_stations(self) -> Self:
        if self.stations == "all" and not self.gauges:
            raise ValueError("`stations: all` needs `gauges`; name the source whose stations are meant")
        return self

    @property
    def backgrounds(self) -> tuple[str, ...]:
        """The names in `background`, whether it is one, a list or none."""
        return (self.background,) if isinstance(self.background, str) else tuple(self.background or ())

    def needs_prior(self, gauges: list[str]) -> str:
        """Why only the diffusion prior can draw it, in a model trained on these gauge sources; blank if not so."""
        reasons = {
            "the model was trained without gauges": not gauges,
            "it has no background and no gauges to condition on": not (self.background or self.gauges),
            f"`prior: {self.prior}` belongs to sdedit": self.prior not in (None, *gauges[:1]),
            "`tau` belongs to sdedit": self.tau is not None,
            "`sampler: paper` belongs to sdedit": self.sampler == "paper",
            "its method is sdedit": self.method == "sdedit",
        }
        return next((reason for reason, holds in reasons.items() if holds), "")

    def sources(self) -> list[tuple[str, str]]:
        """Each source that it names, with the key that names it."""
        named = [("background", name) for name in self.backgrounds]
        return named + [(key, name) for key, name in (("gauges", self.gauges), ("prior", self.prior)) if name]


class Config(Section):
    """A whole study: its sources, domain and periods, its model, and the ensembles to draw. See `load_config`."""

    output: str = Field(min_length=1)
    sources: dict[Name, Source] = Field(min_length=1)
    seed: int = Field(default=0, ge=0, lt=2**32)
    domain: Rectangle | None = None
    interval: Duration | None = None
    periods: Periods = Periods()
    holdout: float = Field(default=0.2, ge=0, lt=1)
    model: Architecture = Architecture()
    train: Training = Training()
    ensembles: dict[Name, Ensemble] = Field(default_factory=dict)
    simulated: bool = False

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        used = [
            (f"ensembles.{name}.{key}", source)
            for name, ensemble in self.ensembles.items()
            for key, source in ensemble.sources()
        ]
        for key in ("stage1", "stage2"):
            used += [(f"train.{key}.weights.{name}", name) for name in getattr(self.train, key).weights or {}]
        for place, source in used:
            if source not in self.sources:
                raise ValueError(f"{place}: no source is named {source!r}; use {', '.join(self.sources)}")
        return self
