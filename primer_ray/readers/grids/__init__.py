"""Grids and forecasts: files are described, their windows settled, and running totals taken apart."""
