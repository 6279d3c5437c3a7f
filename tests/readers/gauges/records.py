"""A record as plain data, to compare with what a test wrote."""

import numpy as np


def series(record):
    """Each station's millimetres, with None for no reading."""
    values = record.read(0, len(record.starts))
    return {
        station: [None if np.isnan(value) else round(float(value), 3) for value in column]
        for station, column in zip(record.stations["station"], values.T, strict=True)
    }


def starts(record):
    return list(np.datetime_as_string(record.starts, "m"))


def notes(record):
    return " ".join(record.notes)
