"""Quality flags of stations in NetCDF, as sections 3.4 and 3.5 of the CF conventions describe them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from primer_ray.config.source import flag_codes
from primer_ray.errors import InputError
from primer_ray.readers.gauges import vocabulary as names
from primer_ray.readers.gauges.flags import flag_subject, means_bad
from primer_ray.readers.gauges.vocabulary import words
from primer_ray.readers.grids.cf import attribute


def texts_of(values: np.ndarray) -> list[str]:
    """Numbers, bytes or strings as tidy text, flat."""
    plain = (f"{cell:.15g}" if isinstance(cell, float) else cell for cell in np.ravel(values).tolist())
    return [names.tidy(cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)) for cell in plain]


def _listed(variable: xr.DataArray, name: str) -> list[str]:
    """An attribute that is a list, which some writers give as one string."""
    return " ".join(texts_of(np.asarray(variable.attrs.get(name, "")))).replace(",", " ").split()


@dataclass(frozen=True)
class FlagVariable:
    """A variable that says which readings are wrong, or are totals of several days.

    Attributes:
        variable: Its dimensions are among the rain's.
        stated: The user's codes for a bad reading, which overrule its own meanings.
    """

    variable: xr.DataArray
    stated: list[str] | None = None

    @property
    def _counts_days(self) -> bool:
        labels = str(self.variable.name), attribute(self.variable, "long_name")
        return bool(names.find([words(label) for label in labels], names.DAYS_SUMMED))

    @property
    def _legend(self) -> list[tuple[str | None, str | None, str]]:
        """The value, the mask and the meaning of each flag; empty if these do not pair up."""
        meanings = _listed(self.variable, "flag_meanings")
        values, masks = (_listed(self.variable, key) for key in ("flag_values", "flag_masks"))
        if {len(values), len(masks)} - {0} != {len(meanings)}:
            return []
        return [(values[i] if values else None, masks[i] if masks else None, text) for i, text in enumerate(meanings)]

    @property
    def explained(self) -> bool:
        """Whether the user or the file says what its codes mean."""
        return bool(self.stated or self._counts_days or self._legend)

    def _is_bad(self, code: str) -> bool:
        if self.stated:
            return code.casefold() in map(str.casefold, self.stated)
        if self._counts_days:
            return bool(pd.to_numeric(code, errors="coerce") > 1)
        for value, mask, meaning in self._legend:
            bits = str(int(code) & int(mask)) if mask and code.lstrip("-").isdigit() else code
            if (bits == value if value else bits.isdigit() and bits != "0") and means_bad(meaning):
                return True
        return means_bad(code)

    def voids(self, slab: dict) -> xr.Variable:
        """Which readings of a piece of the file are bad."""
        flags = self.variable.isel(slab, missing_dims="ignore").variable.load()
        which, codes = pd.factorize(np.ravel(flags.data), use_na_sentinel=False)
        bad = np.array([self._is_bad(code) for code in texts_of(codes)], bool)
        return flags.copy(data=bad[which].reshape(flags.shape))


def flag_variables(dataset: xr.Dataset, rain: xr.DataArray, stated: str | None, place: str) -> list[FlagVariable]:
    """The rain's flags: among its `ancillary_variables`, named like `rain_qc`, or as the user `stated`."""
    along = [str(name) for name in dataset.variables if set(dataset[name].dims) <= set(rain.dims) and name != rain.name]
    found = {}
    for name in along:
        flag, subject = FlagVariable(dataset[name]), flag_subject(words(name))
        is_own = subject is not None and set(subject.split()) <= set(words(str(rain.name)).split())
        is_ancillary = name in _listed(rain, "ancillary_variables") and (flag.explained or subject is not None)
        if is_own or is_ancillary or names.DAYS_SUMMED.fullmatch(words(name)):
            found[name] = flag
    if stated:
        name, codes = flag_codes(stated)
        if name not in along:
            raise InputError(f"{place} has no flags {name!r} beside {rain.name}. Set `flagged` to one of {along}.")
        found[name] = FlagVariable(dataset[name], codes)
    return list(found.values())
