"""The same as `primer train --stage 2`: python jobs/train_stage2.py [CONFIG] [--set key.path=value]."""

from primer_ray.cli import main

if __name__ == "__main__":
    main("train", "--stage", "2")
