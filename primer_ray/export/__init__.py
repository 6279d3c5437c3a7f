"""Ensembles as files for other programs: a GIS, a spreadsheet, a hydrological model.

`writing.export` is the way in. It makes a `Selection` (which steps, which places, members or statistics) and hands it
to the writer for the file's suffix. A new format is one more writer in `writing.FORMATS`.
"""
