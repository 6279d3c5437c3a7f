"""The same as `primer generate`: python jobs/generate.py [CONFIG] [--set key.path=value]."""

from primer_ray.cli import main

if __name__ == "__main__":
    main("generate")
