"""Scores of different sizes are never compared, and a run with an EMA scores both sets of weights."""

import json

import pytest
import torch
from mmengine.evaluator import BaseMetric
from mmengine.hooks import Hook
from mmengine.logging import MessageHub
from mmengine.runner import Runner
from mmpretrain.registry import HOOKS, METRICS

from mmet.errors import SetupError
from tests.engine.tiny import Interrupted, load, log_of, tiny_config, train

LONG = dict(train_cfg__max_epochs=10, val_evaluator=dict(_delete_=True, type='Decline'))


@METRICS.register_module(force=True)
class Decline(BaseMetric):
    """An accuracy that is highest at the first validation, and falls from there."""

    def process(self, data_batch, data_samples):
        self.results.append(0)

    def compute_metrics(self, results):
        return dict(acc=50 - MessageHub.get_current_instance().get_info('epoch'))


@HOOKS.register_module(force=True)
class StopsOnAnyScore(Hook):
    def after_val_epoch(self, runner, metrics=None):
        runner.train_loop.stop_training = True


def history(folder):
    return [json.loads(line) for line in (folder / 'history.jsonl').open()]


@pytest.mark.parametrize(
    ('hook', 'at_final_size'),
    [
        (dict(type='EarlyStoppingHook', monitor='acc', patience=2), 3),
        (dict(type='EarlyStoppingHook', monitor='acc', stopping_threshold=10), 1),
        (dict(type='StopsOnAnyScore'), 1),
    ],
)
def test_only_scores_at_the_final_size_stop_a_run(tmp_path, hook, at_final_size):
    runner = train(tmp_path, custom_hooks=[hook], **LONG)
    assert [line['size'] for line in history(tmp_path)].count(24) == at_final_size
    assert ('goes on to its final size' in log_of(runner)) == (hook['type'] == 'StopsOnAnyScore')


@pytest.mark.parametrize('save_best', ['auto', ['acc']])
def test_the_best_checkpoint_is_of_the_final_size_even_across_a_resume(tmp_path, save_best):
    options = dict(LONG, default_hooks__checkpoint__save_best=save_best)
    with pytest.raises(Interrupted):
        train(tmp_path, custom_hooks=[dict(type='Mishap', at=140)], **options)
    train(tmp_path, resume=True, **options)
    first = next(line for line in history(tmp_path) if line['size'] == 24)
    (best,) = tmp_path.glob('best_*')
    assert best.name == f'best_acc_epoch_{first["epoch"]}.pth'
    assert load(best)['meta']['mmet']['score'] == dict(metric='acc', value=first['metrics']['acc'], rule='greater')


def test_a_best_metric_that_the_run_lacks_is_named(tmp_path):
    with pytest.raises(SetupError, match='accuracy/top5.*it has accuracy/top1'):
        train(tmp_path, default_hooks__checkpoint__save_best='accuracy/top5')


def test_the_best_checkpoint_has_no_average_if_none_was_scored(tmp_path):
    hook = dict(type='EMAHook', momentum=1e-3, evaluate_on_ema=False, evaluate_on_origin=True)
    runner = train(tmp_path, custom_hooks=[hook], default_hooks__checkpoint__save_best='auto', train_cfg__max_epochs=1)
    (best,) = tmp_path.glob('best_*')
    assert torch.equal(load(best)['state_dict']['head.fc.weight'], runner.model.head.fc.weight)


def test_with_an_ema_both_sets_of_weights_are_scored_and_kept(tmp_path):
    options = dict(
        val_evaluator=dict(_delete_=True, type='Confidence'),
        default_hooks__checkpoint__save_best='true_class/confidence',
        default_hooks__checkpoint__rule='greater',
    )
    runner = train(tmp_path / 'ema', custom_hooks=[dict(type='EMAHook', momentum=1e-3)], **options)
    plain = train(tmp_path / 'plain', **options)
    both, alone = ([line['metrics'] for line in history(tmp_path / name)] for name in ('ema', 'plain'))
    assert [line['no_ema/true_class/confidence'] for line in both] == [line['true_class/confidence'] for line in alone]
    assert both[-1]['true_class/confidence'] < alone[-1]['true_class/confidence'] - 10
    assert 'no_ema/true_class/confidence' in log_of(runner)

    files = sorted((tmp_path / 'ema').glob('best_*'))
    assert [path.name[:11] for path in files] == ['best_no_ema', 'best_true_c']
    assert torch.equal(load(files[0])['state_dict']['head.fc.weight'], plain.model.head.fc.weight)
    for path in files:
        checker = Runner.from_cfg(tiny_config(tmp_path / 'check', val_evaluator=options['val_evaluator']))
        checker.model.load_state_dict(load(path)['state_dict'])
        assert checker.val()['true_class/confidence'] == pytest.approx(load(path)['meta']['mmet']['score']['value'])
