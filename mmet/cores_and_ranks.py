"""The cores that one rank really has, and the loader's workers that they can run."""

from __future__ import annotations

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

_CGROUP = Path('/sys/fs/cgroup')
# Where each launcher tells a process its rank and the number of ranks.
_VARIABLES = dict(
    pytorch=('RANK', 'WORLD_SIZE'),
    slurm=('SLURM_PROCID', 'SLURM_NTASKS'),
    mpi=('OMPI_COMM_WORLD_RANK', 'OMPI_COMM_WORLD_SIZE'),
)


def detect_launcher(requested: str) -> str:
    """``requested``, unless it is 'none' under torchrun, where each rank would otherwise train alone."""
    under_torchrun = 'TORCHELASTIC_RUN_ID' in os.environ and int(os.environ.get('WORLD_SIZE', 1)) > 1
    return 'pytorch' if requested == 'none' and under_torchrun else requested


def rank_and_world_size(launcher: str) -> tuple[int, int]:
    """What they will be, before the process group exists."""
    rank, world_size = _VARIABLES.get(detect_launcher(launcher), ('', ''))
    return int(os.environ.get(rank, 0)), int(os.environ.get(world_size, 1))


def cores_of_rank() -> int:
    """This rank's share of the node, under its affinity, Slurm, a container's quota and the ranks beside it."""
    own = _allowed(0)
    if 'LOCAL_WORLD_SIZE' in os.environ:  # torchrun's ranks share its cores, or those of its Slurm task.
        ranks = _number('LOCAL_WORLD_SIZE')
        share = min(max(_allowed(os.getppid()), own), _number('SLURM_CPUS_PER_TASK')) / ranks
    elif 'SLURM_CPUS_PER_TASK' in os.environ:
        ranks, share = 1, _number('SLURM_CPUS_PER_TASK')
    else:
        ranks = min(_number('OMPI_COMM_WORLD_LOCAL_SIZE'), _number('SLURM_NTASKS_PER_NODE'))
        ranks = 1 if math.isinf(ranks) else ranks
        share = (os.cpu_count() or 1) / ranks
    return max(1, int(min(own, share, _quota() / ranks)))


def with_fitted_workers(loader: Any, name: str, logger: Any) -> Any:
    """The config of a loader, with no more workers than this rank has cores."""
    cores = cores_of_rank()
    if not isinstance(loader, dict) or not isinstance(loader.get('num_workers'), int) or loader['num_workers'] <= cores:
        return loader
    logger.info(
        f'{name}.num_workers is {cores}, not {loader["num_workers"]}: this rank has {cores} core(s). Give the job '
        'more cores; or, if the workers mostly wait for a slow disk, set train_cfg.fit_workers=False.'
    )
    return {**loader, 'num_workers': cores}


def _allowed(pid: int) -> int:
    with suppress(AttributeError, OSError):
        return len(os.sched_getaffinity(pid))
    return os.cpu_count() or 1


def _number(variable: str) -> float:
    text = os.environ.get(variable, '')
    return int(text) if text.isdigit() and int(text) else math.inf


def _quota() -> float:
    """The cores' worth of time that a container may use, under cgroups 2 or 1."""
    for files in (['cpu.max'], ['cpu/cpu.cfs_quota_us', 'cpu/cpu.cfs_period_us']):
        with suppress(OSError, ValueError):
            quota, period = map(int, ' '.join((_CGROUP / file).read_text() for file in files).split())
            if quota > 0:
                return quota / period
    return math.inf
