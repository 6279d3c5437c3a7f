"""Ensembles of rain fields from reanalysis, satellite and gauges.

The names in `__all__` are the public interface. They are imported on first use, which keeps the command line quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from primer_ray.config import Config, load_config
    from primer_ray.ensemble.model import Model
    from primer_ray.errors import InputError, RunError
    from primer_ray.fitting import fit

__all__ = ["Config", "InputError", "Model", "RunError", "fit", "load_config"]

_HOMES = {
    "Config": "config",
    "load_config": "config",
    "Model": "ensemble.model",
    "fit": "fitting",
    "InputError": "errors",
    "RunError": "errors",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
