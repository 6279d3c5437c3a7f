"""Print one catchment's mean rain from any ensemble store, in mm for each step and member, as CSV.

For a run's own ensembles, `primer export --areas` does this for many catchments at once.
"""

import argparse
import sys

import numpy as np
import pandas as pd

from primer_ray.config.section import duration
from primer_ray.errors import InputError
from primer_ray.export.places import MIN_COVER, at_areas
from primer_ray.export.polygons import read_as_one_area
from primer_ray.export.selection import time_labels
from primer_ray.export.table import DECIMALS
from primer_ray.verify.cases import blocks
from primer_ray.verify.stores import Store


def print_series(store: Store, outline: str, min_cover: float) -> None:
    """A row for each step: its times, the share of the catchment that has values, and each member's mean."""
    if store.cases is None:
        raise InputError(f"{store.url} holds draws from a prior, which have no times. Give another store.")
    catchment, blank = at_areas(store, {outline: read_as_one_area(outline)}, min_cover), 0
    for block in blocks(len(store.cases), store.members * store.lat.size * store.lon.size):
        means, cover = catchment.means(store.fields(store.cases[block]))
        times = pd.DataFrame(time_labels(store.cases[block])).filter(["init_time", "lead_hours", "start", "end"])
        rows = times.assign(cover=cover[:, 0]).join(pd.DataFrame(means[..., 0]).add_prefix("member_"))
        rows.to_csv(sys.stdout, header=block.start == 0, index=False, float_format=DECIMALS, lineterminator="\n")
        blank += np.isnan(means[:, 0]).sum()
    if blank:
        print(f"{blank} steps are blank: under {min_cover:.0%} of the catchment has values.", file=sys.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", help="an ensemble store")
    parser.add_argument("outline", help="GeoJSON, GeoPackage or shapefile; all its polygons together are the catchment")
    parser.add_argument("--interval", type=duration, help="of a store that has no time bounds: 1h, 1d, ...")
    parser.add_argument(
        "--min-cover",
        type=float,
        default=MIN_COVER,
        help="share of the area that must have values (%(default)s)",
    )
    given = parser.parse_args()
    try:
        store = Store(given.store, given.interval and np.timedelta64(given.interval))
        print_series(store, given.outline, given.min_cover)
    except InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
