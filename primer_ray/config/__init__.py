"""The YAML config: its keys, and how a file and `--set` become one."""

from primer_ray.config.loading import load_config
from primer_ray.config.schema import Config, Ensemble
from primer_ray.config.source import Source

__all__ = ["Config", "Ensemble", "Source", "load_config"]
