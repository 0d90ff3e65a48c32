"""Running a config that was written for GPUs on a machine that has none."""

from __future__ import annotations

from typing import Any

from mmengine.device import get_device

from .config_tree import type_name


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
