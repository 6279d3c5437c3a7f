"""These tests run on a GPU, or on the pretend one that `.ci/run` sets up.

That one keeps CUDA's rules for autocast and for mixing devices, with the CPU's kernels. It says nothing of speed,
memory or NCCL.
"""

import contextlib

import pytest
import torch


@pytest.fixture(scope="session")
def gpu():
    """`with gpu(dtype) as device`: a GPU whose mixed precision has that type. An older one has only float16."""
    if torch.cuda.is_available():
        return _real
    pretend = pytest.importorskip("pretend_cuda", reason="needs a GPU, or the pretend one that .ci/run sets up")
    return lambda dtype=torch.bfloat16: pretend.pretend_cuda(bf16=dtype == torch.bfloat16)


@contextlib.contextmanager
def _real(dtype=None):
    if dtype == torch.bfloat16 and not torch.cuda.is_bf16_supported(including_emulation=False):
        pytest.skip("this GPU has no bfloat16")
    with pytest.MonkeyPatch.context() as patch:
        if dtype == torch.float16:
            patch.setattr(torch.cuda, "is_bf16_supported", lambda **_: False)
        yield torch.device("cuda", 0)
