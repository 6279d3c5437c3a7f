"""The cluster's machines (nodes): their CPUs and usable GPUs, waiting for more, and whether they see the output."""

import logging
import math
import os
import time
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeAlias

import ray
import yaml
from ray.exceptions import RayError, RayTaskError
from ray.util import placement_group, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from primer_ray.errors import InputError, RunError
from primer_ray.store import storage

logger = logging.getLogger(__name__)

Resource: TypeAlias = Literal["CPU", "GPU"]
Node: TypeAlias = dict[str, Any]  # an entry of `ray.nodes()`

WAIT_VARIABLE = "PRIMER_WAIT_MINUTES"
_WAIT_MINUTES = 30  # ample for a rented machine to boot and install torch
_FIRST_NOTICE, _NEXT_NOTICE = 5.0, 60.0  # seconds of waiting before the user is told, and told again
_RETURNED_IDLE = 4  # Ray's DeathReason for a node that the autoscaler gave back because it had no work

# What nodes have answered, by their ids. Each is asked once.
_torch_has_gpu: dict[str, bool] = {}
_seeing: set[tuple[str, str]] = set()


class WaitedTooLongError(RunError):
    """The cluster did not provide what was asked for in time."""


def working_nodes() -> list[Node]:
    """The nodes that are up and can be given work."""
    return [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]


def lost_nodes() -> int:
    """How many nodes have gone away so far, leaving out those that were idle."""
    return sum(not node["Alive"] and node.get("DeathReason") != _RETURNED_IDLE for node in ray.nodes())


def on_a_cluster() -> bool:
    """Whether there may be other machines than this one, now or later."""
    return bool(os.environ.get("RAY_ADDRESS")) or len(ray.nodes()) > 1


@ray.remote(num_cpus=0)
def _answer(question: Callable[[], Any]) -> Any:
    return question()


def _ask(nodes: list[Node], question: Callable[[], Any], **options: Any) -> list[tuple[Node, Any]]:
    """Call a function on each node, however busy it is. A node that goes away meanwhile gives no answer."""
    places = (NodeAffinitySchedulingStrategy(node["NodeID"], soft=False) for node in nodes)
    references = [_answer.options(scheduling_strategy=place, **options).remote(question) for place in places]
    answers = []
    for node, reference in zip(nodes, references, strict=True):
        while any(one["NodeID"] == node["NodeID"] for one in working_nodes()):
            if ray.wait([reference], timeout=1)[0]:
                try:
                    answers.append((node, ray.get(reference)))
                except RayTaskError as error:
                    raise RunError(f"On the node at {node['NodeManagerAddress']}: {error.cause}") from error
                except RayError:
                    pass
                break
    return answers


def _torch_sees_cuda() -> bool:
    import torch

    return torch.cuda.is_available()


def _gpus_up() -> int:
    """Ray counts any GPU: Apple's too, and NVIDIA's under a torch built without CUDA. So each node's torch is asked."""
    nodes = [node for node in working_nodes() if node["Resources"].get("GPU")]
    if new := [node for node in nodes if node["NodeID"] not in _torch_has_gpu]:
        unhidden = {"env_vars": {"RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}}  # the question itself books no GPU
        _torch_has_gpu.update(
            (node["NodeID"], answer) for node, answer in _ask(new, _torch_sees_cuda, runtime_env=unhidden)
        )
    usable = int(sum(node["Resources"]["GPU"] for node in nodes if _torch_has_gpu.get(node["NodeID"])))
    unusable = [node for node in nodes if _torch_has_gpu.get(node["NodeID"]) is False]
    if unusable and (usable or _launcher_allows("GPU")):  # Ray would send GPU work there
        raise InputError(
            f"The node at {unusable[0]['NodeManagerAddress']} has a GPU that its torch cannot use. Install NVIDIA's "
            "driver and a CUDA build of torch there, or start it with `ray start --num-gpus=0`."
        )
    return usable


def up(resource: Resource) -> int:
    """How many CPUs, or GPUs that torch can use, the cluster has now."""
    return _gpus_up() if resource == "GPU" else int(sum(node["Resources"]["CPU"] for node in working_nodes()))


def _launcher_allows(resource: Resource) -> int:
    """The most of a resource that the config of `ray up` allows. Workers with GPUs are not rented for their CPUs."""
    # The autoscaler does not publish its limits, but `ray up` leaves its config on the head, where jobs run.
    launched = Path.home() / "ray_bootstrap_config.yaml"
    if not (os.environ.get("RAY_ADDRESS") and launched.is_file()):
        return 0
    cluster = yaml.safe_load(launched.read_text())
    head, workers = 0, list[int]()
    for name, kind in cluster.get("available_node_types", {}).items():
        has = kind.get("resources", {})
        if name == cluster.get("head_node_type"):
            head = has.get(resource, 0)
        if resource == "GPU" or not has.get("GPU"):
            workers += [has.get(resource, 0)] * kind.get("max_workers", 0)
    return int(head + sum(sorted(workers, reverse=True)[: cluster.get("max_workers")]))


def capacity(resource: Resource) -> int:
    """How many CPUs or usable GPUs the cluster has, or can grow to."""
    return max(up(resource), _launcher_allows(resource))


def _wait_minutes() -> float:
    text = os.environ.get(WAIT_VARIABLE) or str(_WAIT_MINUTES)
    try:
        minutes = float(text)
    except ValueError:
        minutes = math.nan
    if not minutes > 0:
        raise InputError(f"{WAIT_VARIABLE} is {text!r}. Give a number of minutes above 0, or unset it.")
    return minutes


def wait_until(ready: Callable[[], object], awaited: str) -> None:
    """Wait for the cluster, saying what for, and give up after PRIMER_WAIT_MINUTES.

    Args:
        ready: Whether the wait is over.
        awaited: In words, such as "2 GPUs".
    """
    minutes, start, notice = _wait_minutes(), time.monotonic(), _FIRST_NOTICE
    while not ready():
        waited = time.monotonic() - start
        if waited > 60 * minutes:
            raise WaitedTooLongError(
                f"The cluster did not provide {awaited} in {minutes:g} minutes. `ray status` shows whether other jobs "
                f"hold them or no machine could be rented. Ask for fewer, or set {WAIT_VARIABLE} to wait longer."
            )
        if waited >= notice:
            logger.info("Waiting for %s: %.0f of at most %g minutes.", awaited, waited / 60, minutes)
            notice = waited + _NEXT_NOTICE
        time.sleep(0.2)


def wait_for_room(workers: int, cpus: int, gpu: bool) -> None:
    """Wait until this many workers could start at once. Asking is what makes an autoscaler rent machines.

    Args:
        workers: How many.
        cpus: The CPUs of each.
        gpu: Whether each needs a GPU too.
    """
    count, unit = (workers, "GPU") if gpu else (workers * cpus, "CPU")
    group = placement_group([{"CPU": cpus, "GPU": 1} if gpu else {"CPU": cpus}] * workers)
    try:
        wait_until(partial(group.wait, 1), f"{count} free {unit}{'s' if count > 1 else ''}")
    finally:
        remove_placement_group(group)


def require_shared(output: str) -> None:
    """Refuse an output folder that some node cannot see: its results would stay on that node's own disk."""
    if not on_a_cluster():
        return
    nodes = [node for node in working_nodes() if (node["NodeID"], output) not in _seeing]
    if not nodes:
        return
    sign = storage.join(output, f".primer.{uuid.uuid4().hex}")  # new, so that a copy of the folder does not pass
    storage.write_bytes(sign, b"PRIMER is checking that every node sees this folder.\n")
    try:
        answers = _ask(nodes, partial(storage.exists, sign))
    finally:
        storage.remove(sign)
    for node, seen in answers:
        if not seen:
            raise InputError(
                f"The node at {node['NodeManagerAddress']} cannot see {output}. On a cluster, `output` must be a "
                "URL such as s3://BUCKET/study, or a folder that every node mounts at the same path."
            )
        _seeing.add((node["NodeID"], output))
