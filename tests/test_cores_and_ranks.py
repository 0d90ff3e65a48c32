import os

import pytest
from mmengine.runner import Runner

from mmet import cores_and_ranks as cores
from tests.engine.tiny import log_of, tiny_config


@pytest.fixture
def node(monkeypatch, tmp_path):
    """A node of 64 cores. The result sets how many this process and its parent may run on."""
    monkeypatch.setattr(cores, '_CGROUP', tmp_path)
    monkeypatch.setattr(os, 'cpu_count', lambda: 64)

    def allow(own, parent=64):
        monkeypatch.setattr(os, 'sched_getaffinity', lambda pid: range(parent if pid else own), raising=False)

    return allow


@pytest.mark.parametrize(
    ('own', 'parent', 'env', 'quota', 'expected'),
    [
        (64, 64, {}, 'max 100000', 64),
        (64, 64, dict(LOCAL_WORLD_SIZE=8), None, 8),
        (16, 16, dict(LOCAL_WORLD_SIZE=8), None, 2),
        (8, 64, dict(LOCAL_WORLD_SIZE=8), None, 8),  # Each rank is bound to cores of its own.
        (64, 64, dict(LOCAL_WORLD_SIZE=8), '2400000 100000', 3),
        (64, 64, dict(SLURM_CPUS_PER_TASK=5), None, 5),
        (40, 40, dict(SLURM_CPUS_PER_TASK=40, LOCAL_WORLD_SIZE=8), None, 5),
        # torchrun in a batch script of eight tasks, in salloc's shell, and as one of two tasks of srun.
        (64, 64, dict(SLURM_CPUS_PER_TASK=8, SLURM_CPUS_ON_NODE=64, LOCAL_WORLD_SIZE=8), None, 8),
        (
            64,
            64,
            dict(SLURM_CPUS_PER_TASK=8, SLURM_CPUS_ON_NODE=32, SLURM_STEP_ID=2**32 - 6, LOCAL_WORLD_SIZE=8),
            None,
            4,
        ),
        (64, 64, dict(SLURM_CPUS_PER_TASK=32, SLURM_CPUS_ON_NODE=64, SLURM_STEP_ID=0, LOCAL_WORLD_SIZE=4), None, 8),
        (64, 64, dict(OMPI_COMM_WORLD_LOCAL_SIZE=4), None, 16),
        (2, 2, dict(LOCAL_WORLD_SIZE=8), None, 1),
    ],
)
def test_a_ranks_share_of_the_node(node, monkeypatch, tmp_path, own, parent, env, quota, expected):
    node(own, parent)
    for name, value in env.items():
        monkeypatch.setenv(name, str(value))
    if quota:
        (tmp_path / 'cpu.max').write_text(quota)
    assert cores.cores_of_rank() == expected


@pytest.mark.parametrize(('fit', 'workers'), [(True, 5), (False, 8)])
@pytest.mark.filterwarnings('ignore:This DataLoader will create')
def test_both_loaders_get_no_more_workers_than_cores(node, tmp_path, fit, workers):
    node(5)
    options = dict(train_dataloader__num_workers=8, val_dataloader__num_workers=8, train_cfg__fit_workers=fit)
    runner = Runner.from_cfg(tiny_config(tmp_path, **options))
    assert (runner.train_dataloader.num_workers, runner.val_dataloader.num_workers) == (workers, workers)
    assert ('this rank has 5 core' in log_of(runner)) == fit
