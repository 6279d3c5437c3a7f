"""Write a simulated region as ordinary input files with a config, and print the config's path."""

import argparse

from primer_ray.errors import InputError
from primer_ray.simulation import REGIONS, simulate

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("region", choices=REGIONS)
    parser.add_argument("folder")
    given = parser.parse_args()
    try:
        print(simulate(given.folder, given.region))
    except InputError as error:
        parser.exit(2, f"{error}\n")
