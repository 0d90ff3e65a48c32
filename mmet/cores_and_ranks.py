"""What the launcher and the machine say of this process: its rank, and the cores that it really has."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging import Logger, LoggerAdapter
from pathlib import Path
from typing import Any

_CGROUP = Path('/sys/fs/cgroup')
# Slurm numbers the batch script, salloc's shell and the like from here on.
_FIRST_SPECIAL_STEP = 0xFFFFFFF0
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


def export_local_rank(launcher: str) -> None:
    """mmengine gives DDP the GPU that LOCAL_RANK names, and under MPI never sets it."""
    if launcher == 'mpi' and 'OMPI_COMM_WORLD_LOCAL_RANK' in os.environ:
        os.environ['LOCAL_RANK'] = os.environ['OMPI_COMM_WORLD_LOCAL_RANK']


def is_first_rank() -> bool:
    """Whether this process is the one that speaks, under whichever launcher, even before the process group exists."""
    return next((os.environ[rank] for rank, _ in _VARIABLES.values() if rank in os.environ), '0') == '0'


def ranks_on_node() -> int:
    """The ranks that share this machine, as far as the launcher tells."""
    counts = map(_number, ('LOCAL_WORLD_SIZE', 'OMPI_COMM_WORLD_LOCAL_SIZE', 'SLURM_NTASKS_PER_NODE'))
    return int(next(filter(math.isfinite, counts), 1))


def usable_cores(pid: int = 0) -> int:
    """The cores that a process, by default this one, may run on."""
    with suppress(AttributeError, OSError):
        return len(os.sched_getaffinity(pid))
    return os.cpu_count() or 1


def cores_of_rank() -> int:
    """This rank's share of the node, under its affinity, Slurm, a container's quota and the ranks beside it."""
    own, ranks = usable_cores(), ranks_on_node()
    if 'LOCAL_WORLD_SIZE' in os.environ:  # torchrun's ranks share its cores.
        share = min(max(usable_cores(os.getppid()), own), _slurm_cores_of_launcher()) / ranks
    elif 'SLURM_CPUS_PER_TASK' in os.environ:
        ranks, share = 1, _number('SLURM_CPUS_PER_TASK')
    else:
        share = (os.cpu_count() or 1) / ranks
    return max(1, int(min(own, share, _quota() / ranks)))


def with_fitted_workers(loader: Any, name: str, logger: Logger | LoggerAdapter) -> Any:
    """The config of a loader, with no more workers than this rank has cores."""
    cores = cores_of_rank()
    if not isinstance(loader, dict) or not isinstance(loader.get('num_workers'), int) or loader['num_workers'] <= cores:
        return loader
    logger.info(
        f'{name}.num_workers is {cores}, not {loader["num_workers"]}: this rank has {cores} core(s). Give the job '
        'more cores; or, if the workers mostly wait for a slow disk, set train_cfg.fit_workers=False.'
    )
    return {**loader, 'num_workers': cores}


@contextmanager
def cores_of_one_rank(world_size: int, gpus: int) -> Iterator[None]:
    """Keep to one rank's share of the cores, on nodes like this one: with a rank for each GPU, or for each core."""
    if world_size == 1 or not hasattr(os, 'sched_setaffinity'):
        yield
        return
    cores = os.sched_getaffinity(0)
    ranks = min(world_size, gpus or len(cores))
    os.sched_setaffinity(0, sorted(cores, key=_siblings)[: max(len(cores) // ranks, 1)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _siblings(core: int) -> str:
    """Equal for the hyperthreads of one core. A share of half-cores with idle twins would flatter the loader."""
    with suppress(OSError):
        return Path(f'/sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list').read_text()
    return ''


def _slurm_cores_of_launcher() -> float:
    """Started by srun, a process has a task's cores. In a batch script or in salloc's shell, it has the node's."""
    step = os.environ.get('SLURM_STEP_ID', os.environ.get('SLURM_STEPID', ''))
    by_srun = step.isdigit() and int(step) < _FIRST_SPECIAL_STEP
    return _number('SLURM_CPUS_PER_TASK' if by_srun or 'SLURM_CPUS_ON_NODE' not in os.environ else 'SLURM_CPUS_ON_NODE')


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
