"""The `primer` command line."""

from primer_ray.cli.commands import main

__all__ = ["main"]
