import pytest

from tests.engine.tiny import train

WORKERS = dict(train_dataloader__num_workers=2, train_dataloader__persistent_workers=True)


@pytest.fixture(scope='module')
def run(tmp_path_factory):
    hooks = [dict(type='Recorder'), dict(type='EMAHook', momentum=0.1)]
    return train(
        tmp_path_factory.mktemp('run'),
        custom_hooks=hooks,
        default_hooks__logger=dict(type='LoggerHook', interval=1),
        **WORKERS,
    )
