"""Generation and training through Ray on all cores, against bare loops on one.

Takes the config of a trained run, and works on a copy. Ray's start-up is not counted: the rates are steady ones.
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

from primer_ray import Config, load_config, storage
from primer_ray.config import Ensemble
from primer_ray.config.schema import Heaviest
from primer_ray.data.prepared import Prepared
from primer_ray.distributed.fanout import ray_map
from primer_ray.distributed.session import session
from primer_ray.distributed.trainer import train_on_ray
from primer_ray.ensemble.generation import write_ensemble
from primer_ray.ensemble.workers import load_drawer
from primer_ray.model.network import CHANNELS, View
from primer_ray.training.files import progress_url, weights_url
from primer_ray.training.learner import Learner
from primer_ray.training.plan import plan_stage
from primer_ray.training.samples import Samples

MEMBERS = 50


@torch.no_grad()
def bare_calls(output: str) -> float:
    """Members through the network in a second, at the better of two batch sizes."""
    drawer = load_drawer(weights_url(output, 2))
    view, one = View.of(drawer.mask[None], torch.zeros(1, 2)), torch.ones(1, dtype=torch.long)
    rates = []
    for batch in (MEMBERS // 2, MEMBERS):
        values, start = torch.randn(batch, view.points.index.shape[1], CHANNELS), time.perf_counter()
        for _ in range(5000 // batch):
            drawer.networks.prior(values, view, one, one)
        rates.append(5000 / (time.perf_counter() - start))
    return max(rates)


def generated_calls(config: Config, wish: Ensemble, calls: int) -> float:
    """The same rate through `generate`, once its workers have loaded the model."""
    events, spent = 96, []

    def timed(function: Any, items: Any) -> Iterator[Any]:
        chunks = list(items)
        list(ray_map(function, chunks[:4]))
        start = time.perf_counter()
        yield from ray_map(function, chunks)
        spent.append(time.perf_counter() - start)

    write_ensemble(config, "timed", wish.model_copy(update={"events": Heaviest(peak=events)}), str(wish), None, timed)
    return events * MEMBERS * calls / spent[0]


def training_rates(config: Config, stage: int) -> tuple[float, float]:
    """Samples in a second through Ray, and in a bare loop, with the same batch for each worker."""
    plan = dataclasses.replace(plan_stage(config, stage, "timed"), steps=400, patient=False)
    samples = Samples(Prepared(config.output), plan.card, "train")
    batches = [plan.batch_at(samples, step, 0, 2) for step in range(100)]
    learner = Learner(plan, torch.device("cpu"))
    learner.learn(batches[0])
    start = time.perf_counter()
    for batch in batches:
        learner.learn(batch)
    bare = len(batches) * len(batches[0]["field"]) / (time.perf_counter() - start)

    trainer, seen = threading.Thread(target=train_on_ray, args=(plan, 2)), dict[int, float]()
    storage.remove(progress_url(config.output))
    trainer.start()
    while trainer.is_alive():
        if state := storage.read_json(progress_url(config.output)):
            seen.setdefault(state["step"], time.perf_counter())
        time.sleep(0.05)
    steps, times = np.array(list(seen.items())).T
    # The median leaves out the validation checks, which in a run of full length are many times further apart.
    return plan.batch * float(np.median(np.diff(steps) / np.diff(times))), bare


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    given = load_config(parser.parse_args().config)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder, session():
        for part in ("prepared", "model"):
            shutil.copytree(Path(given.output, part), Path(folder, part))
        config = given.model_copy(update={"output": folder})
        card = load_drawer(weights_url(folder, 2)).card
        bare = next(ray_map(bare_calls, [folder]))
        both = sum(ray_map(bare_calls, [folder, folder]))
        print(f"two bare loops at once, the most that this machine allows: {both / bare:.2f} times one")
        background = card.names("grid")[0]
        through_ray = generated_calls(config, Ensemble(background=background, method="sdedit", tau=0.6), calls=16)
        print(
            f"generation: {through_ray:.0f} network calls a second against {bare:.0f}, {through_ray / bare:.2f} times"
        )
        for stage in (2, 1):
            ours, plain = training_rates(config, stage)
            print(f"training, stage {stage}: {ours:.0f} samples a second against {plain:.0f}, {ours / plain:.2f} times")


if __name__ == "__main__":
    main()
