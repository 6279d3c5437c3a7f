"""Ensembles of rain fields from reanalysis, satellite and gauges."""
