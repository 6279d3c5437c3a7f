"""Verify and compare ensemble stores against a table of gauges. It needs no config, model, torch or Ray."""

import argparse

import numpy as np
from pydantic import ValidationError

from primer_ray.config import Source
from primer_ray.config.loading import explain
from primer_ray.config.section import duration
from primer_ray.errors import InputError
from primer_ray.store import storage
from primer_ray.verify.report.summary import summary_lines
from primer_ray.verify.report.writing import write_report
from primer_ray.verify.standalone import standalone_study


def arguments() -> argparse.ArgumentParser:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stores", nargs="+", metavar="STORE", help="Zarr stores of the documented layout")
    parser.add_argument("--gauges", required=True, help="the readings: any table that `primer inspect` reads")
    parser.add_argument("--stations", help="table of station, lat, lon and, if wanted, role")
    parser.add_argument("--baseline", metavar="STORE", help="one more store, to map the others against")
    parser.add_argument("--interval", type=duration, help="of stores that have no time bounds: 1h, 1d, ...")
    parser.add_argument("--output", default="report", help="folder for the report (%(default)s)")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a key of the gauges' source, such as units=inch or missing=-99,-999",
    )
    return parser


def gauge_source(given: argparse.Namespace) -> Source:
    """The gauges as a source, with the keys that `--set` states."""
    keys: dict[str, object] = {"path": given.gauges, "stations": given.stations}
    for setting in given.set:
        key, _, value = setting.partition("=")
        keys[key] = value.split(",") if key == "missing" else value
    try:
        return Source.model_validate(keys)
    except ValidationError as error:
        raise InputError(f"--set: {explain(error)}") from error


def main() -> None:
    parser = arguments()
    given = parser.parse_args()
    try:
        interval = given.interval and np.timedelta64(given.interval)
        study = standalone_study(given.stores, gauge_source(given), given.baseline, interval)
        scores = write_report(study, given.output)
    except InputError as error:
        parser.exit(2, f"{error}\n")
    print(*summary_lines(scores), f"Report: {storage.join(given.output, 'index.html')}", sep="\n")


if __name__ == "__main__":
    main()
