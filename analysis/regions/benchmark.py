"""Score the marginals against the baselines on every case, and hold them to the limits.

    python -m analysis.regions.benchmark DATA [--output DIR] [--case TEXT] [--seed N]

DATA holds a folder for each real region: see README.md. Each case is trained and calibrated as `primer run --quick`
does it, in one process. Finished work is kept, so delete a case's `model` folder to train it again. The exit status
is 1 if any case is over 2% behind its best baseline, or over 25% biased.
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np
import torch

from analysis.regions.cases import CASES, write_case
from primer_ray import Config, load_config
from primer_ray.calibration.settings import calibrated
from primer_ray.conditional.marginals import pooled
from primer_ray.data.manifest import read_manifest
from primer_ray.data.prepared import Prepared
from primer_ray.ensemble.evidence import Places, evidence_at
from primer_ray.ensemble.neighbourhoods import methods_at
from primer_ray.ensemble.sampler import load_sampler
from primer_ray.prepare.preparation import prepare
from primer_ray.store import fingerprints, storage
from primer_ray.store.paths import MARGINALS, read_record, weights_url
from primer_ray.training.plan import plan_marginals
from primer_ray.training.stage import train_marginals
from primer_ray.verify.baselines import Baselines
from primer_ray.verify.cases import Cases
from primer_ray.verify.gauges import prepared_gauges
from primer_ray.verify.scores import fair_crps

MOST_BEHIND, MOST_BIASED = 0.02, 0.25
_MEMBERS = 50
_BASELINES = ("kriging", "dressed", "forest", "boosting")


def train(config: Config) -> None:
    manifest = read_manifest(config.output) or prepare(config)
    fingerprint = fingerprints.of_part(config, manifest, MARGINALS)
    if read_record(config.output, MARGINALS).get("fingerprint") != fingerprint:
        train_marginals(plan_marginals(config, fingerprint), map, partial(calibrated, config.output, map))


@torch.no_grad()
def members(prepared: Prepared, gauges: str | None, seed: int) -> np.ndarray:
    """Independent draws from the calibrated marginals at the test stations, (step, station, member)."""
    sampler = load_sampler(weights_url(prepared.output, MARGINALS))
    fit, grids = sampler.metadata.calibration(gauges is not None), prepared.manifest.names("grid")
    evidence = (evidence_at(prepared, step, grids, gauges) for step in prepared.steps("test"))
    found = methods_at(sampler.networks, evidence, Places.of_stations(prepared, "gauges", ["test"]))
    marginals = pooled(found, fit.shares).inflated(fit.spread_inflation, fit.wet_offset)
    latent = np.random.default_rng(seed).standard_normal((_MEMBERS, *found.shape[:2]), np.float32)
    return np.moveaxis(sampler.rain(marginals, torch.tensor(latent, device=found.device), fit), 0, -1)


def baseline_scores(prepared: Prepared, gauges: str | None, seed: int) -> dict[str, list[float]]:
    """The CRPS and the bias of each baseline."""
    url = storage.join(prepared.output, f"baselines {gauges} {seed}.json")
    if (scores := storage.read_json(url)) is None:
        truth = prepared_gauges(prepared, ["test"])
        assert truth
        cases = Cases.of_steps(prepared.times[prepared.steps("test")], prepared.interval)
        baselines = Baselines(prepared, tuple(prepared.manifest.names("grid")), gauges, seed)
        observed, scores = truth.read(cases.start), {}
        known = np.isfinite(observed)
        for kind in set(_BASELINES) & set(baselines.kinds):
            rain = baselines.draw(kind, cases, truth.sites)[known]
            scores[kind] = [float(fair_crps(rain, observed[known]).mean()), float(rain.mean() / observed[known].mean())]
        storage.write_json(url, scores)
    return dict(scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--output", type=Path, default=Path("runs/regions"))
    parser.add_argument("--case", default="", help="only the cases whose names hold this")
    parser.add_argument("--seed", type=int, default=0)
    arguments, failed = parser.parse_args(), False
    torch.set_num_threads(1)
    print("| case | gauges | CRPS | best baseline | against it | bias (its) | spread / skill |\n" + "| --- " * 7 + "|")
    for name in (name for name in CASES if arguments.case in name):
        path = write_case(CASES[name], arguments.data, arguments.output / name.replace(",", "").replace(" ", "_"))
        config = load_config(path, [f"seed={arguments.seed}"])
        train(config)
        prepared = Prepared(config.output)
        observed = prepared.gauges("gauges", prepared.steps("test"), ["test"])
        known = np.isfinite(observed)
        for gauges in ("gauges", None):
            rain, truth = members(prepared, gauges, arguments.seed)[known], observed[known]
            crps, bias = fair_crps(rain, truth).mean(), rain.mean() / truth.mean()
            spread = np.sqrt(rain.var(1, ddof=1).mean() / np.square(rain.mean(1) - truth).mean())
            scores = baseline_scores(prepared, gauges, arguments.seed)
            best = min(scores, key=scores.__getitem__)
            behind = crps / scores[best][0] - 1
            failed |= behind > MOST_BEHIND or abs(bias - 1) > MOST_BIASED
            print(
                f"| {name} | {'yes' if gauges else 'no'} | {crps:.4g} | {best} {scores[best][0]:.4g} | {behind:+.1%} "
                f"| {bias:.2f} ({scores[best][1]:.2f}) | {spread:.2f} |",
                flush=True,
            )
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
