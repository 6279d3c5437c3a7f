"""Where a model's files lie, and the records that mark its parts as finished."""

from hashlib import sha256
from typing import Any, Final, Literal, TypeAlias

from primer_ray.store import storage

MARGINALS: Final = "marginals"
# A model is trained in three parts: the marginals, and stages 1 and 2 of the prior.
Part: TypeAlias = Literal["marginals"] | int


def model_url(output: str, name: str) -> str:
    return storage.join(output, "model", name)


def _stem(part: Part) -> str:
    return MARGINALS if part == MARGINALS else f"stage{part}"


def weights_url(output: str, part: Part) -> str:
    """The finished model of a part."""
    return model_url(output, f"{_stem(part)}.safetensors")


def record_url(output: str, part: Part) -> str:
    """Written last: the part's fingerprint and its losses."""
    return model_url(output, f"{_stem(part)}.json")


def checkpoint_url(output: str, stage: int) -> str:
    """The latest state of a stage that is under way."""
    return model_url(output, f"stage{stage}.checkpoint.safetensors")


def fold_url(output: str, fold: int) -> str:
    """A finished fold of the marginals, while others are under way."""
    return model_url(output, f"{MARGINALS}.fold{fold}.safetensors")


def fitted_url(output: str) -> str:
    """The model in use: which part it is, and its fitted settings in words."""
    return model_url(output, "fitted.json")


def leads_url(output: str) -> str:
    """For each forecast source, how its worth falls with lead time."""
    return model_url(output, "leads.json")


def choices_url(output: str) -> str:
    """The domain, periods and station roles that the model was trained with."""
    return model_url(output, "choices.npz")


def choices_digest(output: str) -> str:
    """Blank if the model has none."""
    url = choices_url(output)
    return sha256(storage.read_bytes(url)).hexdigest()[:16] if storage.exists(url) else ""


def has_weights(output: str) -> bool:
    """Whether any training has left something to use, or to go on from."""
    return any(name.endswith(".safetensors") for name in storage.names_in(storage.join(output, "model")))


def retraining_url(output: str) -> str:
    """The parts that `--retrain` has yet to train again."""
    return model_url(output, "retraining.json")


def progress_url(output: str) -> str:
    return model_url(output, "progress.json")


def read_record(output: str, part: Part) -> dict[str, Any]:
    """Empty unless the part has finished."""
    return (storage.read_json(record_url(output, part)) or {}) if storage.exists(weights_url(output, part)) else {}


def part_in_use(output: str) -> Part:
    """The marginals after a run without diffusion; else stage 2."""
    return MARGINALS if (storage.read_json(fitted_url(output)) or {}).get("part") == MARGINALS else 2
