"""The default samplers against the paper's, with the same network, on one thread.

Takes the config of a trained run that has a grid and gauges. Scores are from its validation period.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from primer_ray import load_config
from primer_ray.calibration.validation_set import ValidationSet
from primer_ray.data.prepared import Prepared
from primer_ray.diffusion.samplers import Multistep
from primer_ray.diffusion.schedule import ALPHA, SIGMA, step_at
from primer_ray.ensemble.evidence import Evidence
from primer_ray.ensemble.method import SamplingMethod
from primer_ray.ensemble.sampler import EnsembleSampler, load_sampler
from primer_ray.model.metadata import PAPER_TAU
from primer_ray.store.paths import weights_url
from primer_ray.verify.scores import fair_crps

Draw = Callable[[Evidence], np.ndarray]


def on_one_path(sampler: EnsembleSampler, sampling: SamplingMethod, members: int) -> Draw:
    """SDEdit with the fast sampler's noise summed from the paper's, so that chance cancels between the two."""
    first = step_at(sampling.tau)
    steps = Multistep().steps(first) if sampling.sampler == "fast" else range(first, -1, -1)
    ratio = np.square(ALPHA) / np.square(SIGMA).clip(min=1e-12)

    def draw(evidence: Evidence) -> np.ndarray:
        random = np.random.default_rng(abs(hash(evidence.heaviest)))
        spans = itertools.chain([np.ones(1)], (np.diff(ratio[s : t + 1][::-1]) for t, s in itertools.pairwise(steps)))

        def noise(*shape: int) -> np.ndarray:
            variance = next(spans)
            draws = random.standard_normal((len(variance), members, *shape), np.float32)
            return np.tensordot(np.sqrt(variance / variance.sum()), draws, 1).astype(np.float32)

        return sampler.prior.sdedit(evidence, sampling, noise)

    return draw


def independent_members(sampler: EnsembleSampler, sampling: SamplingMethod, evidence: Evidence) -> np.ndarray:
    return sampler.draw(evidence, sampling, range(4), seed=0).grid


def crps(validation: ValidationSet, background: str, draw: Draw, count: int) -> float:
    steps, weights = validation.weighted_steps(count)
    rain = np.stack([draw(validation.evidence(step, [background]))[:, *validation.places.cells.T].T for step in steps])
    return float(np.average(np.nanmean(fair_crps(rain, validation.observed(steps)), 1), weights=weights))


def seconds_a_member(sampler: EnsembleSampler, evidence: Evidence, sampling: SamplingMethod, repeats: int) -> float:
    start = time.process_time()
    for _ in range(repeats):
        sampler.draw(evidence, sampling, range(50), 0)
    return (time.process_time() - start) / repeats / 50


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    output = load_config(parser.parse_args().config).output
    torch.set_num_threads(1)
    prepared, sampler = Prepared(output), load_sampler(weights_url(output, 2))
    background, fast = (
        sampler.metadata.names("grid")[0],
        SamplingMethod("sdedit", sampler.metadata.prior, tau=PAPER_TAU),
    )
    paper, default = replace(fast, sampler="paper"), SamplingMethod("conditional", sampler.metadata.prior)

    for title, ours, gauges in (("default against inpainting", default, True), ("sdedit", fast, False)):
        validation = ValidationSet.of(prepared, sampler.metadata, assimilating=gauges)
        evidence = validation.evidence(prepared.steps("validate")[0], [background])
        quick = seconds_a_member(sampler, evidence, ours, 10)
        slow = seconds_a_member(sampler, evidence, paper, 1)
        scores = []
        for sampling in (ours, paper):
            independent = partial(independent_members, sampler, sampling)
            scores.append(
                crps(
                    validation,
                    background,
                    independent if gauges else on_one_path(sampler, sampling, 8),
                    6 if gauges else 24,
                )
            )
        print(
            f"{title}: {1e3 * quick:.1f} ms a member against {1e3 * slow:.0f} ms, {slow / quick:.0f} times faster; "
            f"CRPS {scores[0]:.3f} against {scores[1]:.3f} ({scores[0] / scores[1] - 1:+.1%})",
            flush=True,
        )


if __name__ == "__main__":
    main()
