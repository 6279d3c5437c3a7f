"""Ensembles as files for other programs: a GIS, a spreadsheet, a hydrological model."""
