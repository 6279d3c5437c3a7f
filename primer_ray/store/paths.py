"""Where training keeps its results, and the record that marks a stage as finished."""

from typing import Any

from primer_ray.store import storage


def model_url(output: str, name: str) -> str:
    return storage.join(output, "model", name)


def weights_url(output: str, stage: int) -> str:
    """The finished model of a stage."""
    return model_url(output, f"stage{stage}.safetensors")


def checkpoint_url(output: str, stage: int) -> str:
    """The latest state of a stage that is under way."""
    return model_url(output, f"stage{stage}.checkpoint.safetensors")


def record_url(output: str, stage: int) -> str:
    """Written last: the stage's fingerprint and its losses."""
    return model_url(output, f"stage{stage}.json")


def leads_url(output: str) -> str:
    """For each forecast source, how its worth falls with lead time."""
    return model_url(output, "leads.json")


def progress_url(output: str) -> str:
    return model_url(output, "progress.json")


def read_record(output: str, stage: int) -> dict[str, Any]:
    """Empty unless the stage has finished."""
    return (storage.read_json(record_url(output, stage)) or {}) if storage.exists(weights_url(output, stage)) else {}
