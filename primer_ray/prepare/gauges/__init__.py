"""Checking gauge records, and writing them to the prepared store."""

from primer_ray.prepare.gauges.preparation import prepare_gauges

__all__ = ["prepare_gauges"]
