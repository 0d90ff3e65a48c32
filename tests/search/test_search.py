import copy
import json
import os
import signal
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import torch
from mmengine.config import Config
from mmengine.hooks import Hook
from mmpretrain.registry import HOOKS

from mmet.cli import main
from mmet.errors import SetupError
from mmet.search import Search, SearchSettings
from mmet.search.fraction import DatasetFraction
from tests import commands
from tests.engine import tiny

SETTINGS = dict(stages=3, sizes=(12, 16, 24), finetune_epochs=0.5)


@HOOKS.register_module(force=True)
class Witness(Hook):
    """Records each trial's steps, by the name of its folder, and calls ``meddle`` before each."""

    steps = defaultdict(list)
    meddle = None

    def before_train_iter(self, runner, batch_idx, data_batch=None):
        trial = Path(runner.work_dir).name
        if Witness.meddle:
            Witness.meddle(trial, runner)
        optimizer = runner.optim_wrapper.optimizer.state_dict()
        Witness.steps[trial].append(
            dict(
                index=runner.iter,
                shape=tuple(data_batch['inputs'].shape),
                size=runner.train_loop.step.size,
                paths=[sample.img_path for sample in data_batch['data_samples']],
                lr=optimizer['param_groups'][0]['lr'],
                state=copy.deepcopy([runner.model.state_dict(), optimizer['state']]),
            )
        )


@pytest.fixture(autouse=True)
def fresh_witness():
    Witness.steps, Witness.meddle = defaultdict(list), None


def config(**options):
    """Unseeded, with an EMA, dropout and batch norm, and with stages that end inside an epoch."""
    defaults = dict(
        randomness=dict(seed=None),
        val_evaluator=dict(type='Confidence'),
        model__backbone=dict(type='TinyNet', dropout=0.1, norm=True),
        custom_hooks=[dict(type='Witness'), dict(type='EMAHook', momentum=1e-4)],
    )
    return tiny.tiny_config('unused', **{**defaults, **options})


def search(work_dir, cfg=None, **settings):
    return Search(cfg or config(), SearchSettings(**{**SETTINGS, **settings}), work_dir, log=lambda line: None)


def scores(result):
    return [(trial.sizes, trial.accuracy) for trial in result.trials]


def name(sizes):
    return '-'.join(map(str, sizes))


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.fixture(scope='module')
def finished(tmp_path_factory):
    Witness.steps, Witness.meddle = defaultdict(list), None
    work_dir = tmp_path_factory.mktemp('search')
    return work_dir, search(work_dir).run(), dict(Witness.steps)


def test_candidates_of_a_stage_start_alike_and_spend_equal_compute(finished):
    _, result, steps = finished

    def cost(step):  # TinyNet's convolution and its head, in MACs.
        return step['shape'][0] * (3 * 8 * step['shape'][-1] ** 2 + 8 * 3)

    full_step = cost(dict(shape=(8, 3, 24, 24)))
    assert len({trial.accuracy for trial in result.trials}) == 2 * 3
    assert result.sizes[0] == 12, 'on this data, more steps on smaller images win'
    for stage in (1, 2):
        trials = [steps[name((*result.sizes[: stage - 1], size))] for size in (12, 16, 24)]
        for size, trial in zip((12, 16, 24), trials):
            training, finetuning = trial[:-3], trial[-3:]  # Half an epoch is 3 steps.
            assert {step['shape'][-1] for step in training} == {size}
            assert {step['shape'][-1] for step in finetuning} == {24}
            assert sum(map(cost, training)) / full_step == pytest.approx(4 * 6 / 3, abs=0.5)
            assert_same(trial[0]['state'], trials[0][0]['state'])
            assert (trial[0]['lr'], trial[0]['paths']) == (trials[0][0]['lr'], trials[0][0]['paths'])
        assert len(trials[0]) > len(trials[1]) > len(trials[2])
    assert trials[0][0]['state'][1], 'the second stage must start with the optimizer state of the first'


def test_curriculum_py_retraces_the_winners_without_their_fine_tunes(finished, tmp_path):
    work_dir, result, steps = finished
    arguments = ['--work-dir', str(tmp_path / 'run'), '--cfg-options', 'randomness.seed=0']
    assert main(['train', str(work_dir / 'curriculum.py'), *arguments]) == 0

    winners = steps[name(result.sizes[:1])][:-3] + steps[name(result.sizes[:2])]
    trained = Witness.steps['run']
    assert [step['lr'] for step in trained[: len(winners)]] == [step['lr'] for step in winners]
    assert_same(trained[len(winners) - 1]['state'], winners[-1]['state'])
    assert 'ema_state_dict' in tiny.load(tmp_path / 'run/epoch_4.pth')


def test_a_finished_search_keeps_one_checkpoint_and_repeats_nothing(finished):
    work_dir, result, _ = finished
    again = search(work_dir, config(train_dataloader__pin_memory=False)).run()
    assert again == result and not Witness.steps
    assert list(work_dir.rglob('*.pth')) == [work_dir / 'trials' / name(result.sizes[:2]) / 'stage.pth']
    written = json.loads((work_dir / 'search.json').read_text())
    assert [trial['sizes'][-1] for trial in written['trials'] if trial['chosen']] == written['sizes'][:2]
    assert (work_dir / 'search.png').stat().st_size and (work_dir / 'search.csv').stat().st_size


def test_a_search_that_is_stopped_again_and_again_ends_the_same(finished, tmp_path):
    work_dir, result, steps = finished
    winner = name(result.sizes[:2])
    stops = {
        ('12', 28): 'crash',  # After an epoch's checkpoint.
        ('16', steps['16'][-1]['index']): 'signal',  # In the last step of a fine-tune.
        (winner, steps[winner][0]['index']): 'crash',  # Before it has a checkpoint of its own.
        (winner, steps[winner][-4]['index']): 'signal',  # In the last step of its stage.
        (winner, steps[winner][-2]['index']): 'crash',
    }

    def meddle(trial, runner):
        what = stops.pop((trial, runner.iter), None)
        if what == 'crash':
            raise tiny.Interrupted
        if what == 'signal':
            os.kill(os.getpid(), signal.SIGTERM)

    Witness.meddle = meddle
    for _ in range(len(stops)):
        with pytest.raises((tiny.Interrupted, SystemExit)):
            search(tmp_path).run()
    assert scores(search(tmp_path).run()) == scores(result)
    tiny.assert_same_checkpoint(*(root / 'trials' / winner / 'stage.pth' for root in (tmp_path, work_dir)))
    assert [len(Witness.steps[trial]) for trial in ('16', '24')] == [len(steps['16']), len(steps['24'])]
    assert len(Witness.steps['12']) < len(steps['12']) + 10


@pytest.mark.parametrize(
    'options, settings, message',
    [
        (dict(optim_wrapper__optimizer__lr=0.02), {}, 'optim_wrapper.optimizer.lr: 0.01 -> 0.02'),
        ({}, dict(finetune_epochs=1), 'finetune_epochs: 0.5 -> 1'),
        ({}, dict(data_fraction=0.5), 'train_images: 48 -> 24'),
    ],
)
def test_a_changed_search_is_refused_and_left_alone(finished, options, settings, message):
    before = (finished[0] / 'trials.json').read_bytes()
    with pytest.raises(SetupError, match=message):
        search(finished[0], config(**options), **settings)
    assert (finished[0] / 'trials.json').read_bytes() == before


def test_a_diverged_trial_loses_and_a_long_fine_tune_ends_with_the_budget(tmp_path):
    def meddle(trial, runner):
        if trial == '24':
            next(runner.model.parameters()).data.fill_(float('nan'))

    Witness.meddle = meddle
    planned = search(tmp_path, stages=2, sizes=(16, 24), finetune_epochs=9)
    assert '2 trials, 8.0 equivalent epochs' in planned.describe()
    result = planned.run()
    assert result.sizes == (16, 24) and result.trials[1].accuracy is None
    assert [step['shape'][-1] for step in Witness.steps['16']].count(24) == 2 * 6


def test_sigterm_during_the_scoring_stores_the_trial_and_stops(tmp_path, monkeypatch):
    def terminate(self, runner):
        os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(Witness, 'before_val', terminate)
    with pytest.raises(SystemExit):
        search(tmp_path, sizes=(16, 24)).run()
    assert [trial['sizes'] for trial in json.loads((tmp_path / 'trials.json').read_text())['trials']] == [[16]]


def test_greedy_from_the_command_line_on_a_stock_config_and_a_fraction(tmp_path, capsys):
    cfg = config(custom_hooks=[dict(type='Witness')])
    cfg.train_cfg = dict(by_epoch=True, max_epochs=3)
    cfg.default_hooks.pop('param_scheduler')
    cfg.train_dataloader.dataset.pipeline[2:4] = [dict(type='RandomResizedCrop', scale=24)]
    cfg.dump(tmp_path / 'stock.py')
    work_dir = tmp_path / 'it\'s a "search" [1]'
    command = [
        'search',
        str(tmp_path / 'stock.py'),
        '--algorithm',
        'greedy',
        '--stages',
        '3',
        '--sizes',
        '8',
        '16',
    ]
    command += ['--data-fraction', '0.5', '--tolerance', '100', '--work-dir', str(work_dir)]

    assert main([*command, '--dry-run']) == 0
    assert 'at most 5 trials' in capsys.readouterr().out and not work_dir.exists()
    assert main(command) == 0
    sizes = {trial: [step['size'] for step in steps] for trial, steps in Witness.steps.items()}
    assert sizes == {'24-24-24': [24] * 9, '8-8-24': [8] * 6 + [24] * 3}
    assert len({path for step in Witness.steps['8-8-24'] for path in step['paths']}) == 24
    assert_same(*(steps[0]['state'] for steps in Witness.steps.values()))
    found = Config.fromfile(work_dir / 'curriculum.py')
    assert [stage['size'] for stage in found.train_cfg.curriculum] == [8, 8, 24]
    assert (found.train_cfg.share_of, found.train_cfg.max_epochs) == ('passes', 3)
    assert found.train_dataloader.dataset.type == 'TinyDataset' and not list(work_dir.rglob('*.pth'))


@pytest.mark.parametrize(
    'options, settings, message',
    [
        ({}, dict(sizes=(2, 16)), 'cannot take size 2'),
        ({}, dict(stages=500), 'less than one step'),
        ({}, dict(metric='f1'), 'true_class/confidence'),
        ({}, dict(data_fraction=0), 'data-fraction'),
        ({}, dict(finetune_epochs=0), 'finetune-epochs'),
        ({}, dict(tolerance=1), 'greedy only'),
        (dict(val_dataloader=None), {}, 'does not validate'),
        (
            {'train_dataloader__dataset__pipeline__3': dict(type='RandomFlip', prob=0.0)},
            {},
            'Nothing shrinks',
        ),
    ],
)
def test_what_cannot_work_is_refused_before_any_trial(tmp_path, options, settings, message):
    with pytest.raises(SetupError, match=message):
        search(tmp_path, config(**options), **settings)
    assert not list(tmp_path.iterdir())


def test_a_stage_takes_replay_and_batch_from_the_configs_stage_of_nearest_size(tmp_path):
    stages = [dict(share=0.5, size=8, total_batch_size=16), dict(share=0.5, size=24)]
    cfg = config(train_cfg__curriculum=stages, param_scheduler=None)
    cfg.train_dataloader.dataset = dict(
        type='ReplayBufferDataset', n_buffer=[3, 0], dataset=cfg.train_dataloader.dataset
    )
    planned = search(tmp_path, cfg, sizes=(12, 20), data_fraction=0.5)
    found = planned.space.config((12, 20, 24))
    assert found.train_dataloader.dataset.n_buffer == [3, 0, 0]
    assert [stage.get('total_batch_size') for stage in found.train_cfg.curriculum] == [16, None, None]

    winner = planned.run().sizes[0]
    rates = [Witness.steps[name((winner, size))][0]['lr'] for size in (12, 20)]
    assert rates == pytest.approx([0.01 * 2**0.5, 0.01])


def test_a_fraction_keeps_each_class_in_proportion():
    class Labelled(list):
        def get_gt_labels(self):
            return np.array(self)

    labels = Labelled([0] * 300 + [1] * 90 + [2] * 10)
    part = DatasetFraction(labels, 0.1)
    assert np.bincount([part[index] for index in range(len(part))]).tolist() == [30, 9, 1]
    assert len(set(DatasetFraction(list(range(50)), 0.5).indices)) == 25


def test_two_ranks_find_what_one_does(tmp_path):
    options = dict(train_cfg__total_batch_size=8, train_cfg__max_epochs=2)
    tiny.tiny_config('unused', **options).dump(tmp_path / 'tiny.py')
    command = [commands.REPO / 'tools/dist_search.sh', tmp_path / 'tiny.py', 2, '--work-dir', tmp_path / 'two']
    done = commands.run(*command, '--stages', 3, '--sizes', 16, 24, '--finetune-epochs', 0.5)
    assert done.stdout.count('The curriculum:') == 1

    alone = search(tmp_path / 'one', tiny.tiny_config('unused', **options), sizes=(16, 24)).run()
    together = json.loads((tmp_path / 'two/search.json').read_text())
    assert [(tuple(trial['sizes']), trial['accuracy']) for trial in together['trials']] == scores(alone)
    one, two = (tiny.load(next((tmp_path / ranks).rglob('stage.pth'))) for ranks in ('one', 'two'))
    torch.testing.assert_close(one['state_dict'], two['state_dict'], atol=1e-4, rtol=0)
