import json
import shutil

import pytest
import torch

from mmet.engine.checkpoints.best import best_checkpoint, resolve_checkpoint
from mmet.errors import CheckpointError
from tests.commands import REPO

TOP1 = 'accuracy/top1'


def save(path, step, size=24, score=None, metric=TOP1, rule='greater', ema=False):
    mmet = dict(size=size, final_size=24)
    if score is not None:
        mmet['score'] = dict(metric=metric, value=score, rule=rule)
    weights = dict(weight=torch.ones(1))
    path.parent.mkdir(exist_ok=True)
    average = dict(ema_state_dict=weights) if ema else {}
    torch.save(dict(meta=dict(iter=step, mmet=mmet), state_dict=weights, **average), path)
    return path


def write_history(folder, scores):
    lines = [json.dumps(dict(step=step, metrics=metrics)) for step, metrics in scores.items()]
    (folder / 'history.jsonl').write_text('\n'.join([*lines, '{"step": 9']))


def test_the_best_of_both_weights_and_of_the_extensions(tmp_path):
    save(tmp_path / 'epoch_9.pth', 90, ema=True)
    average = save(tmp_path / 'best_accuracy_top1_epoch_8.pth', 80, score=70, ema=True)
    trained = save(tmp_path / 'best_no_ema_accuracy_top1_epoch_7.pth', 70, score=60, metric=f'no_ema/{TOP1}')
    save(tmp_path / 'extend_2/best_accuracy_top1_epoch_1.pth', 10, score=65, ema=True)
    assert (best_checkpoint(tmp_path), best_checkpoint(tmp_path, ema=False)) == (average, trained)
    longer = save(tmp_path / 'extend_10/best_no_ema_accuracy_top1_epoch_1.pth', 5, score=71, metric=f'no_ema/{TOP1}')
    assert best_checkpoint(tmp_path) == resolve_checkpoint(tmp_path) == resolve_checkpoint(longer) == longer


def test_a_loss_is_better_when_less(tmp_path):
    first = save(tmp_path / 'best_error_epoch_8.pth', 80, score=0.2, metric='error', rule='less')
    save(tmp_path / 'extend_1/best_error_epoch_1.pth', 10, score=0.3, metric='error', rule='less')
    assert best_checkpoint(tmp_path) == first


def test_a_best_of_a_small_size_gives_way_to_the_history(tmp_path):
    save(tmp_path / 'best_accuracy_top1_epoch_1.pth', 10, size=8)
    for epoch, size in {2: 16, 3: 24, 4: 24}.items():
        save(tmp_path / f'epoch_{epoch}.pth', epoch * 10, size)
    assert best_checkpoint(tmp_path).name == 'epoch_4.pth'
    write_history(
        tmp_path, {step: {'loss': 1 / step, TOP1: top1} for step, top1 in {10: 9, 20: 8, 30: 6, 40: 5}.items()}
    )
    assert best_checkpoint(tmp_path).name == 'epoch_3.pth'


def test_without_scores_the_last_and_never_a_damaged_one(tmp_path):
    torch.save(dict(state_dict=dict(weight=torch.ones(1))), tmp_path / 'exported.pth')
    with pytest.raises(CheckpointError, match='no checkpoint of a run'):
        best_checkpoint(tmp_path)
    save(tmp_path / 'epoch_9.pth', 90)
    last = save(tmp_path / 'epoch_10.pth', 100)
    assert best_checkpoint(tmp_path) == last
    longer = save(tmp_path / 'extend_1/epoch_1.pth', 10)
    assert best_checkpoint(tmp_path) == longer
    longer.write_bytes(longer.read_bytes()[:200])
    with pytest.warns(UserWarning, match='truncated'):
        assert best_checkpoint(tmp_path) == last


def test_checkpoints_in_an_out_dir_are_found(tmp_path):
    best = save(tmp_path / 'out/best_accuracy_top1_epoch_1.pth', 10, score=5)
    (tmp_path / 'last_checkpoint').write_text(str(save(tmp_path / 'out/epoch_2.pth', 20)))
    assert best_checkpoint(tmp_path) == best


def test_an_unfinished_released_run_stands_for_its_last_checkpoint(tmp_path):
    run = shutil.copytree(REPO / 'tests/released/b5b24e2/adamw', tmp_path / 'run')
    assert best_checkpoint(run).name == 'iter_52.pth'
