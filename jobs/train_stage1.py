"""The same as `primer train --stage 1`: python jobs/train_stage1.py [CONFIG] [--set key.path=value]."""

from primer_ray.cli import main

if __name__ == "__main__":
    main("train", "--stage", "1")
