import pytest

from tests.engine.tiny import tiny_config

STOCK = dict(
    train_cfg=dict(_delete_=True, by_epoch=True, max_epochs=4),
    default_hooks__param_scheduler=dict(_delete_=True, type='ParamSchedulerHook'),
)


@pytest.fixture
def config(tmp_path):
    """Writes the tiny config, which logs each step and trains in ``tmp_path/run``."""

    def write(stock=False, **options):
        common = dict(custom_hooks=[], default_hooks__logger=dict(type='LoggerHook', interval=1))
        cfg = tiny_config(tmp_path / 'run', **{**common, **(STOCK if stock else {}), **options})
        cfg.dump(tmp_path / 'tiny.py')
        return tmp_path / 'tiny.py'

    return write
