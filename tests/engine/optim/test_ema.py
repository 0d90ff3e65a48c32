import copy

import pytest
import torch
from mmengine.hooks import EMAHook, Hook
from mmengine.model import ExponentialMovingAverage, MomentumAnnealingEMA, StochasticWeightAverage
from mmengine.runner import Runner
from mmpretrain.engine.hooks import EMAHook as PretrainEMAHook
from torch import nn

from mmet.engine.launch.runner import build_runner
from mmet.engine.optim.averaging import Averager
from mmet.engine.optim.ema import LeanEMAHook
from mmet.errors import CheckpointError
from tests.engine.tiny import load, log_of, tiny_config, train

SHORT = dict(train_cfg__curriculum=[(0.2, 16), (0.8, 24)], train_cfg__max_epochs=2, model__backbone__norm=True)
FOUR_CLASSES = dict(model__head__num_classes=4, data_preprocessor__num_classes=4)
STOCK_LOOP = dict(train_cfg=dict(_delete_=True, by_epoch=True, max_epochs=2))


class OwnAverage(ExponentialMovingAverage):
    def avg_func(self, averaged_param, source_param, steps):
        averaged_param.lerp_(source_param, 1 / (2 + int(steps)))


class Start(Hook):
    """Keeps the model and its average as the first step finds them."""

    model = None

    def before_train_iter(self, runner, batch_idx, data_batch=None):
        if self.model is None:
            self.model = copy.deepcopy(runner.model.state_dict())
            self.average = [copy.deepcopy(hook.ema_model) for hook in runner.hooks if isinstance(hook, EMAHook)]


def ema(kind='EMAHook', **arguments):
    return dict(custom_hooks=[dict(type=kind, momentum=0.1, **arguments)])


def run(work_dir, **options):
    runner, start = build_runner(tiny_config(work_dir, **{**SHORT, **options})), Start()
    runner.register_hook(start)
    runner.train()
    return runner, start


@pytest.fixture(scope='module')
def pretrained(tmp_path_factory):
    """Checkpoints with an average, without one, and with nothing but the weights."""
    root = tmp_path_factory.mktemp('pretrained')
    train(root, **SHORT, **ema())
    checkpoint = load(root / 'epoch_1.pth')
    torch.save(checkpoint, root / 'ema.pth')
    del checkpoint['ema_state_dict']
    torch.save(checkpoint, root / 'plain.pth')
    torch.save(checkpoint['state_dict'], root / 'bare.pth')
    return root


@pytest.fixture(scope='module')
def plain_start(pretrained):
    return run(pretrained / 'without', load_from=str(pretrained / 'ema.pth'), **FOUR_CLASSES)[1].model


@pytest.mark.parametrize('arguments', [{}, dict(interval=2), dict(update_buffers=True)], ids=str)
@pytest.mark.parametrize('kind', [ExponentialMovingAverage, MomentumAnnealingEMA, StochasticWeightAverage, OwnAverage])
def test_the_average_is_mmengines(kind, arguments):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4))
    stock, ours = kind(model, **arguments), kind(model, **arguments)
    averager = Averager(ours, model)
    for _ in range(7):
        model(torch.randn(5, 3))
        model[1].running_var = model[1].running_var * 2  # Replaced, not changed in place.
        for parameter in model.parameters():
            parameter.data += torch.randn_like(parameter)
        stock.update_parameters(model)
        averager.update()
        torch.testing.assert_close(ours.state_dict(), stock.state_dict())


@pytest.mark.parametrize(
    'options',
    [
        ema('mmengine.EMAHook', begin_epoch=2, update_buffers=True),
        dict(ema(begin_iter=15), train_cfg__infobatch=dict(prune_prob=0.9), train_cfg__max_epochs=4),
    ],
    ids=['begin_epoch', 'begin_iter_with_infobatch'],
)
def test_a_run_saves_what_it_would_with_the_stock_hook(tmp_path, monkeypatch, options):
    ours = train(tmp_path / 'ours', **{**SHORT, **options})
    monkeypatch.setattr('mmet.engine.launch.runner.install_ema', lambda runner: None)
    stock = train(tmp_path / 'stock', **{**SHORT, **options})
    lean, plain = (next(hook for hook in runner.hooks if isinstance(hook, EMAHook)) for runner in (ours, stock))
    assert isinstance(lean, LeanEMAHook) and not isinstance(plain, LeanEMAHook) and isinstance(lean, type(plain))
    assert 1 < lean.ema_model.steps < ours.iter
    first, second = (load(f'{runner.work_dir}/epoch_{runner.epoch}.pth') for runner in (ours, stock))
    for key in ('state_dict', 'ema_state_dict'):
        torch.testing.assert_close(first[key], second[key])


@pytest.mark.parametrize(
    ('source', 'options'),
    [
        ('ema', ema()),
        ('ema', ema('mmengine.EMAHook', strict_load=True)),
        ('ema', {**ema(), **STOCK_LOOP}),
        ('plain', ema(strict_load=True)),
        ('bare', ema()),
    ],
)
def test_load_from_with_other_classes_starts_as_it_does_without_ema(tmp_path, pretrained, plain_start, source, options):
    runner, start = run(tmp_path, load_from=str(pretrained / f'{source}.pth'), **FOUR_CLASSES, **options)
    torch.testing.assert_close(start.model, plain_start, rtol=0, atol=0)
    torch.testing.assert_close(start.average[0].module.state_dict(), start.model, rtol=0, atol=0)
    name = 'backbone.layers.0.weight'
    assert torch.equal(start.model[name], load(pretrained / 'bare.pth')[name])
    assert load(tmp_path / 'epoch_2.pth')['ema_state_dict']['steps'] == runner.iter


def test_strict_load_refuses_other_tensors_and_its_advice_helps(tmp_path, pretrained):
    options = dict(load_from=str(pretrained / 'ema.pth'), model__backbone__norm=False)
    with pytest.raises(CheckpointError, match=r'backbone\.layers\.1\.weight.*set strict_load=False'):
        run(tmp_path, **options, **ema(strict_load=True))
    assert run(tmp_path, **options, **ema(strict_load=False))[0].epoch == 2


def test_resuming_with_other_classes_is_refused(tmp_path, pretrained):
    with pytest.raises(CheckpointError, match=r'head\.fc\.weight.*load_from without resume'):
        run(tmp_path, load_from=str(pretrained / 'ema.pth'), resume=True, **FOUR_CLASSES, **ema())


def test_an_ema_that_is_added_on_resuming_starts_from_the_weights(tmp_path, pretrained):
    runner, start = run(tmp_path, load_from=str(pretrained / 'plain.pth'), resume=True, **ema())
    torch.testing.assert_close(dict(start.average[0].module.state_dict()), dict(load(pretrained / 'bare.pth')))
    assert start.average[0].steps == 0 and 'no EMA weights' in log_of(runner)


def test_an_ema_that_would_begin_after_the_budget_is_the_trained_weights(tmp_path):
    runner, _ = run(tmp_path, **ema(begin_epoch=3))
    torch.testing.assert_close(dict(load(tmp_path / 'epoch_2.pth')['state_dict']), dict(runner.model.state_dict()))
    assert "Lower the EMAHook's begin_epoch" in log_of(runner)


def test_a_subclass_keeps_its_methods_and_gains_ours(tmp_path, pretrained):
    class EveryOtherStep(PretrainEMAHook):
        def after_train_iter(self, runner, batch_idx, data_batch=None, outputs=None):
            if runner.iter % 2:
                super().after_train_iter(runner, batch_idx, data_batch, outputs)

    runner = Runner.from_cfg(tiny_config(tmp_path, load_from=str(pretrained / 'ema.pth'), **SHORT, **FOUR_CLASSES))
    runner.register_hook(hook := EveryOtherStep(momentum=0.1))
    runner.train()
    assert isinstance(hook, EveryOtherStep) and hook.ema_model.steps == runner.iter // 2
