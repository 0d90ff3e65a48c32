"""Running a config that was written for GPUs on a machine that has none."""

from __future__ import annotations

import os
from typing import Any

import torch
from mmengine.device import get_device

from mmet.config_tree import type_name
from mmet.errors import SetupError


def lacks_accelerator() -> bool:
    """Whether there is no device on which mmengine can use AMP, NCCL or SyncBN."""
    return get_device() in ('cpu', 'mps')


def drop_amp_without_gpu(runner: Any) -> None:
    """Turn the runner's `AmpOptimWrapper` config into a plain one where mmengine would refuse it."""
    if type_name(runner.optim_wrapper) == 'AmpOptimWrapper' and lacks_accelerator():
        amp_only = ('loss_scale', 'dtype', 'use_fsdp')
        plain = {key: value for key, value in runner.optim_wrapper.items() if key not in amp_only}
        runner.optim_wrapper = {**plain, 'type': 'OptimWrapper'}
        runner.logger.info('There is no GPU: training in full precision instead of AMP.')


def share_cores(share: float | None) -> None:
    """With no GPU, give the model this share of the cores, unless OMP_NUM_THREADS says otherwise.

    torch's threads spin while they wait. If they fill the machine, they and the loader's workers slow each other.
    """
    if share is None:
        return
    if not (isinstance(share, (int, float)) and 0 < share <= 1):
        raise SetupError(f'model_core_share must be above 0 and at most 1, not {share!r}.')
    if lacks_accelerator() and 'OMP_NUM_THREADS' not in os.environ:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count() or 1
        torch.set_num_threads(max(1, min(int(cores * share), torch.get_num_threads())))
