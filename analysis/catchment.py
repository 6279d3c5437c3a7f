"""Print a catchment's mean rain, in mm for each step and member, as CSV for a flood model."""

import argparse
import sys

import numpy as np

from primer_ray.config.section import duration
from primer_ray.errors import InputError
from primer_ray.export.catchment import MIN_COVER, export_catchment
from primer_ray.verify.stores import Store


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", help="an ensemble store")
    parser.add_argument("outline", help="GeoJSON; all its polygons together are the catchment")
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
        export_catchment(store, given.outline, sys.stdout, given.min_cover)
    except InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
