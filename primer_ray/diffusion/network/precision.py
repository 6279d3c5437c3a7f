"""The precision that the network computes in, and how many samples fit in the free memory."""

from collections.abc import Iterator
from contextlib import contextmanager

import psutil
import torch

from primer_ray.diffusion.network.architecture import Architecture

_WIDE = 64  # channels; narrower layers wait on memory, and gain nothing from faster arithmetic
_BYTES = 4  # of a value in single precision
# Counts of the tensors that stay alive, each as large as a layer's output.
_KEPT_BY_SPARSE_BLOCK, _KEPT_BY_UNET_BLOCK = 14, 8  # in training, for the backward pass
_WORKING = 10  # in sampling, beside each block's skip connection


def has_bfloat16(device: torch.device) -> bool:
    """Whether the processor has bfloat16. Emulated, it is many times slower than single precision."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())


def mixed_precision(device: torch.device, architecture: Architecture) -> torch.autocast:
    """For training: bfloat16 where the processor has it, float16 on an older GPU, or else single precision."""
    gpu, native = device.type == "cuda", has_bfloat16(device)
    dtype = torch.float16 if gpu and not native else torch.bfloat16
    return torch.autocast(device.type, dtype, enabled=gpu or (native and architecture.width >= _WIDE))


@contextmanager
def single_precision() -> Iterator[None]:
    """For sampling: keep cuDNN from rounding a convolution's inputs to TF32, with 10 bits, as it does by default."""
    convolutions = torch.backends.cudnn.conv  # type: ignore[attr-defined]
    before, convolutions.fp32_precision = convolutions.fp32_precision, "ieee"
    try:
        yield
    finally:
        convolutions.fp32_precision = before


def free_memory(device: torch.device) -> int:
    """Bytes that new tensors can take on the device."""
    if device.type == "cuda":
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + idle
    return int(psutil.virtual_memory().available)


def samples_that_fit(memory: float, architecture: Architecture, cells: int, training: bool) -> int:
    """How many samples of so many cells fit in `memory` bytes, to train on or to denoise. At least one."""
    # The U-Net's grid has a quarter as many nodes as there are cells, and each level a quarter of the one before.
    unet = architecture.base * sum(times / 4 ** (level + 1) for level, times in enumerate(architecture.multipliers))
    sparse = architecture.blocks * _KEPT_BY_SPARSE_BLOCK * architecture.width
    kept = 2 * (sparse + architecture.depth * _KEPT_BY_UNET_BLOCK * unet)  # on the way in, and on the way out
    live = (architecture.blocks + _WORKING) * architecture.width
    return max(1, int(memory / (_BYTES * cells * (kept if training else live))))
