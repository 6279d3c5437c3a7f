"""The `primer` command line."""

from primer_ray.cli import export
from primer_ray.cli.commands import app, main

app.command()(export.export)

__all__ = ["main"]
