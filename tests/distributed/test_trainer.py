import os
import time
from pathlib import Path
from unittest.mock import Mock, patch

import pytest
import torch
from botocore.exceptions import EndpointConnectionError
from ray.exceptions import ActorDiedError, RayTaskError
from ray.train import WorkerGroupError

from primer_ray import InputError, RunError
from primer_ray.distributed import nodes, trainer
from primer_ray.distributed.fanout import ray_map
from primer_ray.distributed.nodes import capacity
from primer_ray.training.loop import progress_so_far
from primer_ray.training.plan import plan_stage
from tests.runs import copy_of


@pytest.mark.usefixtures("ray_session")
def test_two_workers_read_different_samples_repeat_exactly_after_a_kill_and_end_with_equal_weights(
    study, tmp_path, monkeypatch
):
    plan = plan_stage(copy_of(study, tmp_path), 2, "a fingerprint")

    def watched(settings):
        import ray.train

        from primer_ray.training.learner import Learner
        from primer_ray.training.loop import run_stage

        rank, seen, killed = ray.train.get_context().get_world_rank(), [], Path(tmp_path, "killed")

        class Logged(Learner):
            def learn(self, batch):
                losses = super().learn(batch)
                with open(tmp_path / f"{rank}.log", "a") as log:
                    print(self.step, losses, file=log)
                return losses

        def batches():
            for batch in trainer.shard_batches(rank):
                if rank == 1 and len(seen) == 14 and not killed.exists():
                    killed.touch()
                    os.kill(os.getpid(), 9)
                seen.append(torch.tensor(batch["field"]).nan_to_num())
                yield batch

        with patch("primer_ray.training.loop.Learner", Logged):
            learner = run_stage(settings["plan"], batches(), torch.device("cpu"), rank, 2)
        torch.save((torch.stack(seen), learner.prior.state_dict()), Path(tmp_path, f"{rank}.pt"))

    monkeypatch.setattr(trainer, "_work", watched)
    trainer.train_on_ray(plan, workers=2)
    (read_by_0, weights_0), (read_by_1, weights_1) = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert progress_so_far(plan)["step"] == 20
    assert len(read_by_0) == len(read_by_1) == 10  # the steps since the checkpoint
    assert not any(torch.equal(one, other) for one in read_by_0 for other in read_by_1)
    torch.testing.assert_close(weights_0, weights_1, atol=0, rtol=0)
    losses = (tmp_path / "1.log").read_text().splitlines()
    assert losses[10:14] == losses[14:18]  # steps 11 to 14, before the kill and after it


BUG = RuntimeError("expected scalar type Half but found Float")
PEER_GONE = RuntimeError("[third_party/gloo/gloo/transport/tcp/pair.cc:547] Connection closed by peer [127.0.0.1]:1")


@pytest.fixture
def fail_with(monkeypatch):
    """Trains with workers that fail as given. Returns the error that comes out, and the number of attempts."""
    monkeypatch.setattr(trainer, "progress_so_far", lambda _: {})
    monkeypatch.setattr(trainer, "_obtain_resources", lambda *_: None)

    def train(*errors):
        attempt = Mock(side_effect=WorkerGroupError("A worker failed.", worker_failures=dict(enumerate(errors))))
        monkeypatch.setattr(trainer, "_attempt", attempt)
        with pytest.raises((RuntimeError, OSError, AssertionError)) as raised:
            trainer.train_on_ray(None, workers=None)
        return raised.value, attempt.call_count

    return train


@pytest.mark.parametrize("fault", [BUG, AssertionError(), OSError("No space left on device")])
def test_a_fault_of_the_run_itself_is_raised_as_it_is_and_not_tried_again(fail_with, fault):
    assert fail_with(PEER_GONE, fault) == (fault, 1)


def test_so_is_a_fault_in_making_the_samples(fail_with):
    assert fail_with(RayTaskError("_Maker", "its traceback", BUG)) == (BUG, 1)


@pytest.mark.parametrize(
    "loss",
    [PEER_GONE, ActorDiedError(), torch.distributed.DistBackendError(), EndpointConnectionError(endpoint_url="s3://a")],
)
def test_a_lost_peer_or_connection_is_tried_three_times_and_then_explained(fail_with, loss):
    error, attempts = fail_with(loss)
    assert (type(error), attempts) == (RunError, 3)


@pytest.mark.usefixtures("ray_session")
def test_more_workers_than_the_cluster_can_ever_hold_are_refused():
    with pytest.raises(InputError, match="can never have more than"):
        trainer.choose_resources(capacity("CPU") + capacity("GPU") + 1, batch=16, cells=64**2)


@pytest.mark.usefixtures("ray_session")
def test_a_killed_task_is_run_again_and_results_keep_their_order(tmp_path):
    def square(number):
        if number == 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), 9)
        return number**2

    assert list(ray_map(square, range(8))) == [0, 1, 4, 9, 16, 25, 36, 49]


@pytest.mark.usefixtures("ray_session")
def test_an_input_error_in_a_task_arrives_as_it_was_raised():
    def refuse(_):
        raise InputError("rain.nc is empty.")

    with pytest.raises(InputError, match=r"^rain.nc is empty.$"):
        list(ray_map(refuse, range(3)))


@pytest.mark.usefixtures("ray_session")
def test_on_a_cluster_no_task_queues_and_each_node_is_shown_the_output(tmp_path, monkeypatch):
    """A task that queues is what makes an autoscaler rent a machine."""
    monkeypatch.setenv("RAY_ADDRESS", "auto")
    monkeypatch.setattr(nodes, "_seeing", set())
    out = []

    def items():
        for number in range(12):
            out.append(number + 1 - len(list(tmp_path.glob("done*"))))
            yield tmp_path / f"done{number}"

    list(ray_map(lambda path: time.sleep(0.05) or path.touch(), items(), output=str(tmp_path)))
    assert max(out) <= nodes.up("CPU")
    assert [output for _, output in nodes._seeing] == [str(tmp_path)]
