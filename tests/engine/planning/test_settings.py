import pytest

from mmet.errors import SetupError
from tests.engine.tiny import log_of, recorded, train


@pytest.mark.parametrize(
    'options',
    [
        dict(train_dataloader__batch_size=64),
        dict(train_cfg__total_batch_size=4096),
        dict(train_cfg__total_batch_size=4096, train_cfg__curriculum=[(0.2, 8, 8192), (0.8, 24)]),
    ],
)
def test_six_images_train_at_a_smaller_batch_and_resume(tmp_path, options):
    options = dict(options, train_dataloader__dataset__length=6)
    runner = train(tmp_path / 'whole', **options)
    assert 'total_batch_size is 6 instead' in log_of(runner)
    assert recorded(runner).steps[-1]['size'] == 24 and len(recorded(runner).steps[-1]['paths']) == 6
    resumed = train(tmp_path / 'again', resume=True, load_from=str(tmp_path / 'whole/epoch_2.pth'), **options)
    assert resumed.iter == runner.iter


def test_a_budget_that_no_batch_can_split_is_refused(tmp_path):
    with pytest.raises(SetupError, match='less than one step of 2 images.*Raise max_epochs'):
        train(tmp_path, train_cfg__max_epochs=0.01)


def test_a_height_and_a_width_train_and_validate_together(tmp_path):
    load, resize, pack = dict(type='LoadTiny'), dict(type='Resize', scale=(16, 32)), dict(type='PackInputs')
    runner = train(
        tmp_path,
        train_cfg=dict(curriculum=[(0.5, 8), (0.5, 16)], final_size=(32, 16), cost='flops'),
        train_dataloader__dataset__pipeline=[load, resize, dict(type='LanczosLowFreqResize'), pack],
        val_dataloader__dataset__pipeline=[load, resize, pack],
    )
    seen = {(training, *shape[-2:]) for training, *shape in recorded(runner).inputs}
    assert seen == {(training, *shape) for training in (True, False) for shape in ((16, 8), (32, 16))}
    assert '32x16' in log_of(runner)


def test_the_early_large_batch_trains_with_its_lr_rule(tmp_path, monkeypatch):
    monkeypatch.setattr('mmet.curriculum.plan._FEWEST_LARGE_STEPS', 2)
    steps = recorded(train(tmp_path, train_cfg__early_large_batch=True, param_scheduler=None)).steps
    found = {(step['size'], round(step['lr'], 5)) for step in steps}
    assert found == {(8, 0.02), (16, 0.01414), (24, 0.01)}
    assert {(step['size'], len(step['paths'])) for step in steps} == {(8, 32), (16, 16), (24, 8)}


@pytest.mark.parametrize('value', ['yes', 0, 1.5])
def test_a_bad_early_large_batch_is_refused(tmp_path, value):
    with pytest.raises(SetupError, match='early_large_batch, unless it is True or False'):
        train(tmp_path, train_cfg__early_large_batch=value)
