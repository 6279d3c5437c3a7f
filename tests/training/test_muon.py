import torch

from primer_ray.training.muon import Muon


def test_matrices_of_several_shapes_move_as_under_torch_s_own_muon():
    torch.manual_seed(0)
    start = [torch.randn(shape) for shape in ((40, 64), (64, 32), (48, 48))]
    gradients = [[torch.randn_like(matrix) for matrix in start] for _ in range(3)]

    def moved(optimiser, **more):
        matrices = [matrix.clone() for matrix in start]
        stepper = optimiser(matrices, lr=0.1, weight_decay=0.2, **more)
        for step in gradients:
            for matrix, gradient in zip(matrices, step, strict=True):
                matrix.grad = gradient.clone()
            stepper.step()
        return [after - before for after, before in zip(matrices, start, strict=True)]

    for ours, theirs in zip(moved(Muon), moved(torch.optim.Muon, adjust_lr_fn="match_rms_adamw"), strict=True):
        assert (ours - theirs).norm() < 0.03 * theirs.norm()  # theirs rounds to bfloat16
