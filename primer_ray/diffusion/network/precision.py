"""What the hardware allows: bfloat16 where it is faster, and as large a batch as fits in the free memory."""

import psutil
import torch

from primer_ray.diffusion.network.architecture import Architecture

_WIDE = 64  # channels; narrower layers wait on memory, and gain nothing from faster arithmetic


def has_bfloat16(device: torch.device) -> bool:
    """In hardware. Emulated, it is many times slower than single precision."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return bool(torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())


def mixed_precision(device: torch.device, architecture: Architecture) -> torch.autocast:
    """bfloat16 where the processor has it; float16 on an older GPU; else nothing."""
    gpu, native = device.type == "cuda", has_bfloat16(device)
    dtype = torch.float16 if gpu and not native else torch.bfloat16
    return torch.autocast(device.type, dtype, enabled=gpu or (native and architecture.width >= _WIDE))


def free_memory(device: torch.device) -> int:
    if device.type == "cuda":
        idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + idle
    return int(psutil.virtual_memory().available)


def samples_that_fit(memory: float, architecture: Architecture, cells: int, training: bool) -> int:
    """From a count of the tensors that a sample keeps alive: all of them to train, a few layers' to sample."""
    levels = sum(multiplier / 4**level for level, multiplier in enumerate(architecture.multipliers))
    kept = (
        2 * architecture.blocks * 14 * architecture.width + 2 * architecture.depth * 8 * levels * architecture.base / 4
    )
    live = (architecture.blocks + 10) * architecture.width
    return max(1, int(memory / (4 * cells * (kept if training else live))))
