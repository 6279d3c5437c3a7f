"""Ledgers: small files of arrays that say, step by step, what a store was made from. Only what differs is redone."""

import io
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from primer_ray.errors import InputError
from primer_ray.store import storage

Ledger = dict[str, np.ndarray]

_STRIDE = np.uint64(0x9E3779B97F4A7C15)  # any odd number; it keeps a run of zeros from hashing to zero


def ledger_url(store: str, array: str = "precipitation") -> str:
    """Among an array's chunks: there it goes wherever the store goes, and no reader of Zarr trips over it."""
    return storage.join(store, array, ".ledger.npz")


def read_ledger(url: str) -> Ledger:
    """Empty if there is no such file."""
    try:
        with np.load(io.BytesIO(storage.read_bytes(url)), allow_pickle=False) as file:
            return dict(file)
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (zipfile.BadZipFile, ValueError, EOFError) as error:
        raise InputError(f"{url} is damaged ({error}). Delete it and run again.") from error


def write_ledger(url: str, ledger: Mapping[str, Any]) -> None:
    """Write arrays, and texts as arrays with no dimension, whole or not at all."""
    content = io.BytesIO()
    np.savez_compressed(content, allow_pickle=False, **ledger)
    storage.write_bytes(url, content.getvalue())


def hashed(*columns: np.ndarray) -> np.ndarray:
    """A 64-bit digest of each row of these arrays of numbers or times, which broadcast together.

    Digests may be summed, to give one for a set of rows in any order.
    """
    digests = np.zeros(np.broadcast_shapes(*(column.shape for column in columns)), np.uint64)
    for column in columns:
        bits = column.view(f"u{column.dtype.itemsize}").astype(np.uint64)
        digests = pd.util.hash_array(((digests + _STRIDE) ^ bits).ravel()).reshape(digests.shape)
    return digests


def hashed_texts(texts: Iterable[str]) -> np.ndarray:
    """A 64-bit digest of each text."""
    return pd.util.hash_array(np.array(list(texts), object), categorize=False)
