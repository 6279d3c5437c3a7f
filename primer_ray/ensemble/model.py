"""A trained model, for a notebook or a service: xarray in, xarray out, and no Ray."""

import dataclasses
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import ValidationError

from primer_ray.config import Ensemble
from primer_ray.config.loading import explain
from primer_ray.data.domain import Domain
from primer_ray.ensemble.arguments import events_of
from primer_ray.ensemble.layout import RAIN, coordinates
from primer_ray.ensemble.method import choose_method
from primer_ray.ensemble.sampler import load_sampler
from primer_ray.errors import InputError
from primer_ray.model.lead_time import LeadTimeDecay
from primer_ray.store import storage
from primer_ray.store.paths import leads_url, weights_url


class Model:
    """Made by `Model.load`."""

    def __init__(self, output: str) -> None:
        self._output = output
        self._samplers = {2: load_sampler(weights_url(output, 2))}
        self._metadata = self._samplers[2].metadata
        fits = storage.read_json(leads_url(output)) or {}
        self._leads = {
            name: LeadTimeDecay.model_validate(fit["leads"])
            for name, fit in fits.items()
            if fit["model"] == self._metadata.fingerprint
        }

    @classmethod
    def load(cls, output: str | os.PathLike[str]) -> "Model":
        """The model in a run's output folder or URL. Only `<output>/model` is read."""
        return cls(os.fspath(output))

    @property
    def domain(self) -> Domain:
        return self._metadata.domain

    @property
    def interval(self) -> str:
        return self._metadata.interval

    def describe(self) -> dict[str, Any]:
        """What the model covers and what was fitted, as plain data."""
        metadata = self._metadata
        return {
            "fingerprint": metadata.fingerprint,
            "domain": dataclasses.asdict(metadata.domain),
            "interval": metadata.interval,
            "sources": metadata.sources | dict.fromkeys(self._leads, "forecast"),
            "methods": ["conditional", "sdedit"] if metadata.conditional else ["sdedit"],
            "fitted": metadata.settings(),
        }

    def sample(
        self,
        background: xr.DataArray | None = None,
        gauges: pd.DataFrame | None = None,
        *,
        members: int = 50,
        seed: int = 0,
        source: str | None = None,
        method: str = "auto",
        prior: str | None = None,
        tau: float | None = None,
    ) -> xr.DataArray:
        """Draw an ensemble, in the layout of an ensemble store. With no evidence, draw from the prior.

        Args:
            background: mm per interval on any `lat` and `lon`, with `time` (the interval's start, UTC), or with
                `init_time` and `lead_time` (its end).
            gauges: `lat`, `lon` and `value` in mm; and `time`, unless the background has a single one.
            source: The background's name in the config. Without it the background is taken to be unbiased.
            method, prior, tau: As for an ensemble in the config.
        """
        known = self._metadata.names("grid") + list(self._leads)
        if source is not None and source not in known:
            raise InputError(f"source: the model knows {', '.join(known)}, not {source!r}. Leave it out for another.")
        if not 0 <= seed < 2**32:
            raise InputError(f"seed: {seed} is not between 0 and {2**32 - 1}.")
        given = {
            "background": None if background is None else source or "background",
            "gauges": None if gauges is None or gauges.empty else "gauges",
        }
        try:
            spec = Ensemble.model_validate(given | {"method": method, "prior": prior, "tau": tau, "members": members})
        except ValidationError as error:
            raise InputError(explain(error)) from error
        chosen = choose_method(self._metadata, spec)
        if chosen.stage not in self._samplers:
            self._samplers[chosen.stage] = load_sampler(weights_url(self._output, chosen.stage))

        events, evidence = events_of(self._metadata, background, gauges if spec.gauges else None, source)
        leads = self._leads.get(source or "", LeadTimeDecay()) if "lead_time" in events else None
        if background is not None and not leads and source in self._leads:  # a forecast, at an unknown lead time
            evidence = [one.scaled(self._leads[source].gain) for one in evidence]
        coords = coordinates(self._metadata, events, members)
        rain = np.stack(
            [self._samplers[chosen.stage].draw(one, chosen, range(members), seed, leads) for one in evidence]
        )
        shaped = rain.reshape([len(axis) for axis in coords.values()])
        return xr.DataArray(shaped, coords, list(coords), "precipitation", RAIN | {"method": chosen.method})
