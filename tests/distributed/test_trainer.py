import os
from pathlib import Path

import pytest
import torch
from ray.train import WorkerGroupError

from primer_ray import InputError
from primer_ray.distributed import trainer
from primer_ray.distributed.fanout import ray_map
from primer_ray.distributed.nodes import capacity
from primer_ray.training.loop import progress_so_far
from primer_ray.training.plan import plan_stage
from tests.runs import copy_of


def test_two_workers_read_different_samples_survive_a_kill_and_end_with_equal_weights(study, tmp_path, monkeypatch):
    plan = plan_stage(copy_of(study, tmp_path), 2, "a fingerprint")

    def watched(settings):
        import ray.train

        from primer_ray.training.loop import run_stage

        rank, seen, killed = ray.train.get_context().get_world_rank(), [], Path(tmp_path, "killed")

        def batches():
            for batch in trainer.shard_batches(rank):
                if rank == 1 and len(seen) == 14 and not killed.exists():
                    killed.touch()
                    os.kill(os.getpid(), 9)
                seen.append(torch.tensor(batch["field"]).nan_to_num())
                yield batch

        learner = run_stage(settings["plan"], batches(), torch.device("cpu"), rank, 2)
        torch.save((torch.stack(seen), learner.networks.state_dict()), Path(tmp_path, f"{rank}.pt"))

    monkeypatch.setattr(trainer, "_work", watched)
    trainer.train_on_ray(plan, workers=2)
    (read_by_0, weights_0), (read_by_1, weights_1) = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert progress_so_far(plan)["step"] == 20
    assert len(read_by_0) == len(read_by_1) == 10  # the steps since the checkpoint
    assert not any(torch.equal(one, other) for one in read_by_0 for other in read_by_1)
    torch.testing.assert_close(weights_0, weights_1, atol=0, rtol=0)


def test_a_fault_of_the_run_itself_is_raised_as_it_is_and_not_tried_again(study, tmp_path, monkeypatch):
    attempts = []

    def full_disk(plan, first, resources):
        attempts.append(first)
        raise WorkerGroupError("A worker failed.", worker_failures={0: OSError("No space left on device")})

    monkeypatch.setattr(trainer, "_attempt", full_disk)
    with pytest.raises(OSError, match=r"^No space left on device$"):
        trainer.train_on_ray(plan_stage(copy_of(study, tmp_path), 2, "a fingerprint"), workers=1)
    assert attempts == [0]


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
