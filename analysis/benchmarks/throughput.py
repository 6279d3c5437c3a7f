"""Generation and training through Ray on all cores, against bare loops on one.

Takes the config of a trained run, and works on a copy. Ray's start-up is not counted: the rates are steady ones.
A shared machine's speed drifts, so each ratio is taken in several rounds, with its two sides back to back.
"""

import argparse
import dataclasses
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from primer_ray import Config, load_config
from primer_ray.config import Ensemble
from primer_ray.config.schema import Heaviest
from primer_ray.data.prepared import Prepared
from primer_ray.diffusion.network.point_network import CHANNELS, View
from primer_ray.distributed.fanout import ray_map
from primer_ray.distributed.session import session
from primer_ray.distributed.trainer import train_on_ray
from primer_ray.ensemble.generation import write_ensemble
from primer_ray.ensemble.sampler import load_sampler
from primer_ray.store import storage
from primer_ray.store.ensembles import ensemble_url
from primer_ray.store.paths import checkpoint_url, progress_url, weights_url
from primer_ray.training.learner import Learner
from primer_ray.training.plan import plan_stage
from primer_ray.training.samples import Samples

MEMBERS = 50


@torch.no_grad()
def bare_calls(output: str) -> float:
    """Members through the network in a second, at the better of two batch sizes."""
    sampler = load_sampler(weights_url(output, 2))
    view, one = View.of(sampler.mask[None], torch.zeros(1, 2)), torch.ones(1, dtype=torch.long)
    rates = []
    for batch in (MEMBERS // 2, MEMBERS):
        values, start = torch.randn(batch, view.points.index.shape[1], CHANNELS), time.perf_counter()
        for _ in range(5000 // batch):
            sampler.networks.prior(values, view, one, one)
        rates.append(5000 / (time.perf_counter() - start))
    return max(rates)


def generated_calls(config: Config, spec: Ensemble, calls: int) -> float:
    """The same rate through `generate`, once its workers have loaded the model."""
    events, spent = 96, []

    def timed(function: Any, items: Any) -> Iterator[Any]:
        chunks = list(items)
        list(ray_map(function, chunks[:4]))
        start = time.perf_counter()
        yield from ray_map(function, chunks)
        spent.append(time.perf_counter() - start)

    storage.remove(ensemble_url(config.output, "timed"))
    write_ensemble(config, "timed", spec.model_copy(update={"events": Heaviest(peak=events)}), str(spec), None, timed)
    return events * MEMBERS * calls / spent[0]


def training_rates(config: Config, stage: int) -> tuple[float, float]:
    """Samples in a second through Ray, and in a bare loop, with the same batch for each worker."""
    plan = dataclasses.replace(plan_stage(config, stage, "timed"), steps=400, patient=False)
    samples = Samples(Prepared(config.output), plan.metadata, "train")
    batches = [plan.batch_at(samples, step, 0, 2) for step in range(100)]
    learner = Learner(plan, torch.device("cpu"))
    learner.learn(batches[0])
    start = time.perf_counter()
    for batch in batches:
        learner.learn(batch)
    bare = len(batches) * len(batches[0]["field"]) / (time.perf_counter() - start)

    trainer, seen = threading.Thread(target=train_on_ray, args=(plan, 2)), dict[int, float]()
    for url in (progress_url(config.output), checkpoint_url(config.output, stage)):
        storage.remove(url)
    trainer.start()
    while trainer.is_alive():
        if state := storage.read_json(progress_url(config.output)):
            seen.setdefault(state["step"], time.perf_counter())
        time.sleep(0.05)
    steps, times = np.array(list(seen.items())).T
    # The median leaves out the validation checks, which in a run of full length are many times further apart.
    return plan.batch * float(np.median(np.diff(steps) / np.diff(times))), bare


def show(title: str, unit: str, rounds: list[tuple[float, float]]) -> None:
    ours, bare = np.array(rounds).T
    low, middle, high = np.quantile(ours / bare, [0, 0.5, 1])
    print(
        f"{title}: {np.median(ours):.0f} {unit} a second against {np.median(bare):.0f}; "
        f"{middle:.2f} times ({low:.2f} to {high:.2f})",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    given, rounds = load_config(arguments.config), range(arguments.rounds)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder, session():
        for part in ("prepared", "model"):
            shutil.copytree(Path(given.output, part), Path(folder, part))
        config = given.model_copy(update={"output": folder})
        background = load_sampler(weights_url(folder, 2)).metadata.names("grid")[0]
        spec = Ensemble(background=background, method="sdedit", tau=0.6)

        def bare(loops: int) -> float:
            return sum(ray_map(bare_calls, [folder] * loops))

        bare(2)  # starts the workers
        show("two bare loops at once, the most that this machine allows", "calls", [(bare(2), bare(1)) for _ in rounds])
        show("generation", "calls", [(generated_calls(config, spec, calls=16), bare(1)) for _ in rounds])
        for stage in (2, 1):
            show(f"training, stage {stage}", "samples", [training_rates(config, stage) for _ in rounds])


if __name__ == "__main__":
    main()
