"""One training step and one sampling step of the `paper` preset, at the paper's size, on simulated data.

Takes the config of a prepared region. Needs about 18 GB.
"""

import argparse
import resource
import time

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

from primer_ray import load_config
from primer_ray.data.prepared import Prepared
from primer_ray.diffusion.network.point_network import CHANNELS
from primer_ray.diffusion.windows import Windows
from primer_ray.training.learner import Learner
from primer_ray.training.plan import plan_stage
from primer_ray.training.samples import Samples


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    config = load_config(parser.parse_args().config, ["model.preset=paper", "train.stage1.batch=1"])
    plan = plan_stage(config, 1, "")
    learner = Learner(plan, torch.device("cpu"))
    print(f"{sum(one.numel() for one in learner.prior.parameters()):,} parameters")

    batch = plan.batch_at(Samples(Prepared(config.output), plan.metadata, "train"), 0, 0, 1)
    start = time.perf_counter()
    loss = learner.learn(batch)["prior"]
    points = np.isfinite(batch["field"]).sum()
    print(f"training step on {points:,} points: loss {loss:.3f}, {time.perf_counter() - start:.0f} s")

    windows = Windows(learner.averaged, plan.metadata.preset, torch.tensor(plan.covered))
    start = time.perf_counter()
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        velocity = windows(torch.randn(1, *plan.metadata.domain.shape, CHANNELS), 600, 0)
    print(
        f"sampling step on {velocity.isfinite().sum():,} cells: {counter.get_total_flops() / 1e12:.2f} TFLOP, "
        f"{time.perf_counter() - start:.0f} s; peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"
    )


if __name__ == "__main__":
    main()
