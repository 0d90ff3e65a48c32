"""Mixed precision on a CPU."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from mmengine.device import get_device
from mmengine.optim import OptimWrapper
from torch import nn

_CPU_INFO = Path('/proc/cpuinfo')
_BFLOAT16_FLAGS = frozenset({'avx512_bf16', 'amx_bf16', 'bf16'})  # The last is Arm's.


def has_bfloat16_cpu() -> bool:
    """Whether training runs on a CPU with bfloat16 instructions. Without them, bfloat16 is slower than float32."""
    if get_device() != 'cpu' or not torch.backends.mkldnn.is_available():
        return False
    try:
        return not _BFLOAT16_FLAGS.isdisjoint(_CPU_INFO.read_text().split())
    except OSError:
        return False


class CpuBFloat16OptimWrapper(OptimWrapper):
    """Runs the forward pass under the CPU's autocast. bfloat16 has the range of float32, so it needs no scaler."""

    @contextmanager
    def optim_context(self, model: nn.Module) -> Iterator[None]:
        with super().optim_context(model), torch.autocast('cpu', torch.bfloat16):
            yield
