import errno
import json
import multiprocessing
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
from mmengine.fileio import LocalBackend
from mmengine.fileio.file_client import HardDiskBackend

from mmet.errors import CheckpointError, DivergedError
from tests.engine.tiny import HARD, STAGES, Interrupted, assert_same_checkpoint, load, recorded, tiny_config, train

KEEP_ONE = dict(default_hooks__checkpoint__max_keep_ckpts=1)


def hooks(**mishap):
    return [
        dict(type='Recorder'),
        dict(type='EMAHook', momentum=0.1),
        *([dict(type='Mishap', **mishap)] * bool(mishap)),
    ]


def train_hard(work_dir, mishap=None, **options):
    return train(work_dir, **{**HARD, 'custom_hooks': hooks(**mishap or {}), **options})


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir() if '.pth' in path.name)


def history(folder):
    lines = map(json.loads, (folder / 'history.jsonl').read_text().splitlines())
    return [(line['epoch'], line['step'], line['compute'], line['metrics']) for line in lines]


def in_child(function):
    """Run ``function`` in a process of its own session, and return its exit code."""

    def main():
        os.setsid()
        function()

    child = multiprocessing.get_context('fork').Process(target=main)
    child.start()
    child.join(120)
    return child.exitcode


def break_write(monkeypatch, name, how):
    """Write half of the checkpoint ``name``, then call ``how``."""
    put = LocalBackend.put

    def half(self, data, path):
        if name not in str(path):
            return put(self, data, path)
        put(self, data[: len(data) // 2], path)
        how()

    for backend in (LocalBackend, HardDiskBackend):
        monkeypatch.setattr(backend, 'put', half)


@pytest.fixture(scope='module')
def whole(tmp_path_factory):
    return Path(train_hard(tmp_path_factory.mktemp('whole')).work_dir)


@pytest.fixture
def copy(whole, tmp_path):
    return Path(shutil.copytree(whole, tmp_path / 'copy'))


@pytest.mark.parametrize('at', [3, 50, 70])
def test_a_killed_run_ends_on_identical_weights(whole, tmp_path, at):
    mishap = dict(at=at, what='SIGKILL')
    assert in_child(lambda: train_hard(tmp_path, mishap)) == -signal.SIGKILL
    seed = 1 if at == 3 else None  # With a checkpoint to take it from, the config needs none.
    train_hard(tmp_path, resume=True, randomness__seed=seed, train_dataloader__num_workers=2)
    assert_same_checkpoint(whole / 'epoch_4.pth', tmp_path / 'epoch_4.pth')
    assert history(tmp_path) == history(whole)


def test_sigterm_to_all_processes_saves_at_the_next_step(whole, tmp_path):
    workers = dict(
        train_dataloader__num_workers=2,
        val_dataloader__num_workers=1,
        val_dataloader__persistent_workers=True,
    )
    assert in_child(lambda: train_hard(tmp_path, dict(at=52, what='group'), **workers, **KEEP_ONE)) == 143
    assert names(tmp_path) == ['iter_53.pth']
    assert load(tmp_path / 'iter_53.pth')['meta']['epoch'] == 1
    runner = train_hard(tmp_path, resume=True, **KEEP_ONE)
    assert len(recorded(runner).steps) == runner.iter - 53
    assert names(tmp_path) == ['epoch_4.pth']
    assert_same_checkpoint(whole / 'epoch_4.pth', tmp_path / 'epoch_4.pth')


@pytest.mark.parametrize(
    'options',
    [
        dict(train_cfg__infobatch=dict()),
        dict(train_cfg__curriculum=[(0.6, 8, 24), (0.4, 24)]),
        dict(param_scheduler=[dict(type='MultiStepLR', milestones=[1, 3])]),
        dict(param_scheduler=[dict(type='OneCycleLR', eta_max=0.01, total_steps=25, by_epoch=False)]),
    ],
    ids=['infobatch', 'early-large-batch', 'multi-step', 'one-cycle'],
)
def test_every_checkpoint_by_iteration_resumes_identically(tmp_path, options):
    options = dict(options, default_hooks__checkpoint=dict(type='CheckpointHook', by_epoch=False, interval=9))
    last = f'iter_{train_hard(tmp_path / "whole", **options).iter}.pth'
    saved = sorted(int(path.stem[5:]) for path in tmp_path.glob('whole/iter_*.pth'))
    for step in (saved[0], saved[2]):
        start = str(tmp_path / f'whole/iter_{step}.pth')
        train_hard(tmp_path / str(step), resume=True, load_from=start, **options)
        assert_same_checkpoint(tmp_path / 'whole' / last, tmp_path / str(step) / last)


def test_resuming_loads_no_skipped_batch(whole, tmp_path):
    pipeline = tiny_config(tmp_path).train_dataloader.dataset.pipeline
    pipeline[0]['log'] = str(tmp_path / 'loads')
    runner = train_hard(
        tmp_path,
        resume=True,
        load_from=str(whole / 'epoch_3.pth'),
        train_dataloader__dataset__pipeline=pipeline,
    )
    loads = [line for line in map(json.loads, (tmp_path / 'loads').open()) if line[1] < 1]
    assert (
        len(loads) == 8 * len(recorded(runner).steps) == 8 * (runner.iter - load(whole / 'epoch_3.pth')['meta']['iter'])
    )


def test_a_kill_during_a_write_leaves_the_only_checkpoint(whole, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        break_write(patch, 'epoch_2.pth', lambda: os.kill(os.getpid(), signal.SIGKILL))
        assert in_child(lambda: train_hard(tmp_path, **KEEP_ONE)) == -signal.SIGKILL
    assert [name for name in names(tmp_path) if not name.startswith('.')] == ['epoch_1.pth']
    train_hard(tmp_path, resume=True, **KEEP_ONE)
    assert names(tmp_path) == ['epoch_4.pth']
    assert_same_checkpoint(whole / 'epoch_4.pth', tmp_path / 'epoch_4.pth')


def fill_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_full_disk_leaves_the_only_checkpoint(tmp_path, monkeypatch):
    break_write(monkeypatch, 'epoch_2.pth', fill_disk)
    with pytest.raises(CheckpointError, match='epoch_2.pth: No space left'):
        train(tmp_path, **KEEP_ONE)
    assert names(tmp_path) == ['epoch_1.pth'] and load(tmp_path / 'epoch_1.pth')['meta']['epoch'] == 1


def test_the_old_best_goes_only_when_the_new_one_is_whole(tmp_path, monkeypatch):
    best = dict(
        default_hooks__checkpoint__save_best='loss',
        val_evaluator=dict(_delete_=True, type='Countdown'),
        **KEEP_ONE,
    )
    with monkeypatch.context() as patch:
        break_write(patch, 'best_loss_epoch_3', fill_disk)
        with pytest.raises(CheckpointError):
            train(tmp_path, **best)
    assert names(tmp_path) == ['best_loss_epoch_2.pth', 'epoch_3.pth']
    train(tmp_path, resume=True, **best)
    assert names(tmp_path) == ['best_loss_epoch_4.pth', 'epoch_4.pth']


@pytest.mark.parametrize('damage', ['truncated', 'empty', 'flipped'])
def test_a_damaged_newest_checkpoint_falls_back(whole, copy, damage):
    data = bytearray((copy / 'epoch_4.pth').read_bytes())
    weight = load(copy / 'epoch_4.pth')['state_dict']['backbone.layers.0.weight']
    data[data.index(weight.numpy().tobytes())] ^= 1
    (copy / 'epoch_4.pth').write_bytes(data[: dict(truncated=999, empty=0, flipped=None)[damage]])
    runner = train_hard(copy, resume=True)
    assert 'epoch_4.pth is damaged' in next(Path(runner.log_dir).glob('*.log')).read_text()
    assert recorded(runner).steps[0]['epoch'] == 3
    assert_same_checkpoint(whole / 'epoch_4.pth', copy / 'epoch_4.pth')


def test_a_run_with_only_damaged_checkpoints_does_not_start_again(copy):
    for path in copy.glob('*.pth'):
        path.write_bytes(b'x')
    with pytest.raises(CheckpointError, match='every checkpoint'):
        train_hard(copy, resume=True)


@pytest.mark.parametrize(
    ('options', 'message'),
    [
        (dict(train_cfg__max_epochs=5), 'max_epochs was 4.0 and is now 5.0.*--extend'),
        (dict(train_cfg__curriculum=[(0.2, 8, None, 3), (0.4, 16), (0.4, 24)]), 'magnitude of each stage was None'),
        (dict(train_cfg__curriculum=[(0.5, 8), (0.5, 24)]), r'curriculum was .*16.* and is now'),
        (dict(train_dataloader__dataset__length=47), 'dataset size was 48 and is now 47'),
        (dict(train_cfg__total_batch_size=16), 'total_batch_size was'),
        (dict(resume=False), 'holds checkpoints of another run'),
    ],
)
def test_another_run_is_refused_and_nothing_is_overwritten(whole, copy, options, message):
    with pytest.raises(CheckpointError, match=message):
        train_hard(copy, **{'resume': True, **options})
    for name in ('epoch_1.pth', 'epoch_4.pth', 'history.jsonl'):
        assert (copy / name).read_bytes() == (whole / name).read_bytes()


@pytest.mark.parametrize(
    ('change', 'message'),
    [
        (lambda checkpoint: checkpoint.pop('optimizer'), 'no optimizer state'),
        (lambda checkpoint: checkpoint['meta']['mmet'].update(format_version=2), 'Upgrade mmet'),
    ],
)
def test_a_checkpoint_that_cannot_be_resumed_is_refused(whole, tmp_path, change, message):
    checkpoint = load(whole / 'epoch_2.pth')
    assert checkpoint['meta']['mmet']['format_version'] == 1
    change(checkpoint)
    torch.save(checkpoint, tmp_path / 'changed.pth')
    with pytest.raises(CheckpointError, match=message):
        train_hard(tmp_path, resume=True, load_from=str(tmp_path / 'changed.pth'))


@pytest.mark.parametrize(
    ('at', 'message', 'left'),
    [(2, 'non-finite for 20 steps', []), (55, 'spoilt the weights', ['epoch_1.pth'])],
)
def test_divergence_stops_the_run_before_it_replaces_a_good_checkpoint(tmp_path, at, message, left):
    with pytest.raises(DivergedError, match=message):
        train_hard(tmp_path, dict(at=at, what='nan'), **KEEP_ONE)
    assert names(tmp_path) == left


def test_a_config_with_a_corrected_plan_finishes_its_old_runs(whole, tmp_path):
    corrected = dict(train_cfg__curriculum=[(0.5, 8), (0.5, 24)], superseded=dict(curriculum=STAGES), resume=True)
    train_hard(tmp_path, load_from=str(whole / 'epoch_2.pth'), **corrected)
    assert_same_checkpoint(whole / 'epoch_4.pth', tmp_path / 'epoch_4.pth')
    with pytest.raises(CheckpointError, match='max_epochs was 4.0'):
        train_hard(tmp_path, train_cfg__max_epochs=5, **corrected)


def test_resuming_without_the_ema_goes_on_from_the_trained_weights(whole, tmp_path):
    runner = train_hard(tmp_path, resume=True, load_from=str(whole / 'epoch_2.pth'), custom_hooks=[])
    trained = load(whole / 'epoch_4.pth')['ema_state_dict']['module.head.fc.weight']
    assert torch.equal(runner.model.head.fc.weight, trained)


def test_the_hook_lets_a_stock_loop_resume(tmp_path):
    stock = dict(
        train_cfg=dict(_delete_=True, by_epoch=True, max_epochs=4),
        default_hooks__checkpoint__type='SafeCheckpointHook',
    )
    with pytest.raises(Interrupted):
        train(tmp_path, custom_hooks=[dict(type='Mishap', at=14)], **stock)
    assert len(recorded(train(tmp_path, resume=True, **stock)).steps) == 12
