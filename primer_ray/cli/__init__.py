"""The `primer` command line."""

from primer_ray.cli import cross_validate, export
from primer_ray.cli.commands import app, main

app.command()(cross_validate.cross_validate)
app.command()(export.export)

__all__ = ["main"]
