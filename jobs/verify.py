"""The same as `primer verify`: python jobs/verify.py [CONFIG] [--set key.path=value]."""

from primer_ray.cli import main

if __name__ == "__main__":
    main("verify")
