"""Runs the command line as `python -m primer_ray`."""

from primer_ray.cli import main

main()
