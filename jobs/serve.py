"""The same as `primer serve`: python jobs/serve.py [CONFIG] [--set key.path=value]."""

from primer_ray.cli import main

if __name__ == "__main__":
    main("serve")
