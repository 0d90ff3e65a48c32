import copy
import os

import pytest
from mmengine.runner import Runner

from mmet.engine.launch import runner as launching
from mmet.errors import SetupError
from tests.engine.tiny import tiny_config


def test_a_bare_config_runs_without_workers_and_is_left_as_it_was(tmp_path):
    cfg = tiny_config(tmp_path, val_dataloader__persistent_workers=True, val_dataloader__prefetch_factor=4)
    before = copy.deepcopy(cfg)
    assert 'accuracy/top1' in launching.build_runner(cfg).val()
    assert cfg.to_dict() == before.to_dict()


def test_under_mpi_ddp_is_told_the_ranks_own_gpu(tmp_path, monkeypatch):
    monkeypatch.setenv('LOCAL_RANK', '0')  # The default of --local-rank.
    monkeypatch.setenv('MKL_NUM_THREADS', '1')  # Or mmengine would set it for good.
    monkeypatch.setenv('OMPI_COMM_WORLD_LOCAL_RANK', '3')
    monkeypatch.setattr(launching, 'lacks_accelerator', lambda: False)
    monkeypatch.setattr('mmengine.runner.runner.init_dist', lambda *_, **__: None)
    given = {}
    monkeypatch.setattr(
        'mmengine.runner.runner.MMDistributedDataParallel', lambda module, **options: given.update(options) or module
    )
    launching.build_runner(tiny_config(tmp_path, launcher='mpi'))
    assert given['device_ids'] == [3]


@pytest.mark.parametrize(
    'options',
    [
        dict(runner_type='FlexibleRunner', strategy=dict(type='DeepSpeedStrategy')),
        dict(runner_type='FlexibleRunner', strategy='FSDPStrategy'),
        dict(model_wrapper_cfg=dict(type='MMFullyShardedDataParallel'), launcher='pytorch'),
    ],
)
def test_a_sharded_model_is_refused_before_anything_starts(tmp_path, options):
    with pytest.raises(SetupError, match='cannot save a model that is sharded'):
        launching.build_runner(tiny_config(tmp_path, **options))
    assert not os.listdir(tmp_path)


def test_the_loop_refuses_it_under_a_stock_runner_too(tmp_path):
    with pytest.raises(SetupError, match='optim_wrapper is DeepSpeedOptimWrapper'):
        Runner.from_cfg(tiny_config(tmp_path, optim_wrapper__type='DeepSpeedOptimWrapper')).train()
