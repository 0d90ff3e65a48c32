"""A run remembers its flags, its classes and what it was scored on."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from mmet.analysis.report import format_report
from mmet.analysis.runs import read_run
from mmet.api import train
from mmet.cli import main
from mmet.engine.checkpoints.best import best_checkpoint
from mmet.errors import CheckpointError, MmetError, SetupError
from tests.api.runs import stop_at
from tests.commands import make_folder
from tests.engine.tiny import Interrupted, assert_same_checkpoint, load
from tests.released.configs import FOLDER_CONFIG as CONFIG

STOCK_LOOP = {
    'train_cfg': dict(_delete_=True, by_epoch=True, max_epochs=3),
    'default_hooks.param_scheduler.type': 'ParamSchedulerHook',
}


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    """Where the config has its data, and ``more/val`` with other images."""
    monkeypatch.chdir(tmp_path)
    make_folder(tmp_path / 'more', train=0, val=7, side=36)
    return make_folder(tmp_path / 'data', train=10, val=3)


def score_of(*words):
    """The images of each class that ``mmet test`` scored, and its accuracy."""
    shutil.rmtree('tested', ignore_errors=True)
    assert main(['test', *words, '--work-dir', 'tested', '--out', 'score.json', '--out-item', 'metrics']) == 0
    with next(Path('tested').rglob('per_class.csv')).open(encoding='utf-8-sig') as file:
        counts = {row['class']: int(row['images']) for row in csv.DictReader(file)}
    return counts, json.loads(Path('score.json').read_text())['accuracy/top1']


def test_going_on_needs_no_flag_repeated(data):
    data.rename('photos')
    options = {**STOCK_LOOP, 'model.backbone.strides': (2,)}
    flags = dict(data_root='photos/train', val_split=0.3, curriculum='et', fast=True, seed=5, epochs=2, lr=0.03)
    train(CONFIG, work_dir='whole', cfg_options=options, **flags)
    with pytest.raises(Interrupted):
        train(CONFIG, work_dir='run', cfg_options={**options, **stop_at(5)}, **flags)
    train(CONFIG, work_dir='run', resume=True)
    assert_same_checkpoint('whole/epoch_2.pth', 'run/epoch_2.pth')
    train(CONFIG, work_dir='whole', extend=1, cfg_options=options, **flags)
    train(CONFIG, work_dir='run', extend=1)
    assert_same_checkpoint('whole/extend_1/epoch_1.pth', 'run/extend_1/epoch_1.pth')
    Path('photos').rename('moved')
    train(CONFIG, work_dir='run', extend=1, data_root='moved/train')
    train(CONFIG, work_dir='run', extend=1)  # From where the data was last.
    assert load('run/extend_3/epoch_1.pth')['meta']['mmet']['run']['dataset size'] < 20


def test_images_that_were_trained_on_cannot_become_the_validation_set():
    train(CONFIG, work_dir='run', data_root='data', epochs=1)
    with pytest.raises(SetupError, match='--val-split was not given'):
        train(CONFIG, work_dir='run', data_root='data/train', val_split=0.2, extend=1)


@pytest.mark.parametrize('flags', [dict(data_root='data'), {}, dict(cfg_options=STOCK_LOOP)], ids=str)
def test_scores_of_different_sets_are_not_compared(data, capsys, flags):
    assert train(CONFIG, work_dir='run', epochs=3, **flags).metrics['accuracy/top1'] == 100
    shutil.copy('more/val/red/0.jpg', 'data/val/green/wrong.jpg')
    result = train(CONFIG, work_dir='run', extend=1)
    assert result.checkpoint.parent.name == 'extend_1' and result.metrics['accuracy/top1'] < 100
    assert best_checkpoint('run').absolute() == result.checkpoint
    assert 'validation set has changed' in capsys.readouterr().out
    if 'cfg_options' not in flags:
        assert 'other images' in format_report([read_run('run'), read_run('run/extend_1')])


def test_on_the_same_set_the_better_score_still_wins(capsys):
    train(CONFIG, work_dir='run', data_root='data', epochs=3)
    shutil.copytree('data', 'copy')
    for name, other in ('red', 'green'), ('green', 'red'):
        shutil.rmtree(f'copy/train/{name}')
        shutil.copytree(f'data/train/{other}', f'copy/train/{name}')
    result = train(CONFIG, work_dir='run', data_root='copy', extend=3, lr=0.1)
    assert result.checkpoint.parent.name == 'run' and 'has changed' not in capsys.readouterr().out


def test_a_resume_on_another_set_keeps_a_best_of_that_set():
    with pytest.raises(Interrupted):
        train(CONFIG, work_dir='run', data_root='data', epochs=8, cfg_options=stop_at(97))
    assert load(best_checkpoint('run'))['meta']['mmet']['score']['value'] == 100
    shutil.copy('more/val/red/0.jpg', 'data/val/green/wrong.jpg')
    assert train(CONFIG, work_dir='run', resume=True).metrics['accuracy/top1'] < 100


@pytest.mark.parametrize('flags', [dict(data_root='data'), {}], ids=['ours', 'stock'])
def test_a_renamed_class_moves_no_label(data, flags):
    with pytest.raises(Interrupted):
        train(CONFIG, work_dir='run', epochs=2, cfg_options=stop_at(22), **flags)
    for split in ('train', 'val'):
        (data / split / 'red').rename(data / split / 'crimson')
    with pytest.raises(MmetError, match='crimson'):
        train(CONFIG, work_dir='run', resume=True)


def test_an_extension_on_some_of_the_classes_keeps_their_labels(data):
    train(CONFIG, work_dir='run', data_root='data', epochs=3)
    for split in ('train', 'val'):
        shutil.rmtree(data / split / 'green')
    result = train(CONFIG, work_dir='run', extend=1, lr=1e-9)
    assert list(load(result.checkpoint)['meta']['dataset_meta']['classes']) == ['green', 'red']
    assert result.metrics['accuracy/top1'] == 100


def test_a_test_scores_all_of_new_data_and_none_that_was_trained_on(capsys):
    train(CONFIG, work_dir='run', data_root='data/train', val_split=0.3, epochs=3)
    held_out = score_of('run')[0]
    assert 4 <= sum(held_out.values()) <= 8
    assert score_of('run', '--data-root', 'more/val') == (dict(green=7, red=7), 100)
    assert 'Scoring 14 images' in capsys.readouterr().out
    shutil.copytree('data/train', 'copy')
    assert main(['pack', 'copy', 'pack', '--workers', '1']) == 0
    for same in ('data/train', 'copy', 'pack'):
        assert score_of('run', '--data-root', same)[0] == held_out


def test_a_test_of_the_runs_data_reads_the_runs_column_wherever_the_data_is(data):
    for split in ('train', 'val'):
        rows = [
            f'{file.parent.name}/{file.name},{file.parent.name},{"ab"[file.stem == "0"]}'
            for file in (data / split).glob('*/*')
        ]
        (data / f'{split}.csv').write_text('\n'.join(['file,label,site', *rows]))
    train(CONFIG, work_dir='run', data_root='data', label_column='site', epochs=1)
    shutil.copytree('data', 'copy')
    (data / 'val.csv').write_text((data / 'val.csv').read_text().replace('red/1.jpg,red,a', 'red/1.jpg,red,b'))
    assert score_of(str(CONFIG), 'run', '--data-root', 'copy')[0] == dict(a=4, b=2)
    assert score_of(str(CONFIG), 'run', '--data-root', 'data')[0] == dict(a=3, b=3)


def test_a_test_takes_a_test_folder_and_matches_its_classes_by_name(data, capsys):
    train(CONFIG, work_dir='run', data_root='data', epochs=3)
    shutil.copytree('more/val/red', 'data/test/red')
    counts, score = score_of('run', '--data-root', 'data/test')
    assert (counts['red'], sum(counts.values()), score) == (7, 7, 100)
    stock = ['--cfg-options', 'val_dataloader.dataset.data_prefix=data/test']
    counts, score = score_of(str(CONFIG), 'run', *stock)
    assert (counts['red'], sum(counts.values()), score) == (7, 7, 100)
    shutil.copytree('more/val/green', 'data/test/blue')
    assert main(['test', 'run', '--data-root', 'data/test']) == 1 and 'blue' in capsys.readouterr().err
    score_of(str(CONFIG), 'run', *stock)
    assert "has no class 'blue'" in capsys.readouterr().out


def test_a_damaged_record_of_options_runs_nothing():
    Path('run').mkdir()
    record = dict(format_version=1, finished=False, cfg_options={'model': "open('made', 'w')"})
    Path('run/run.json').write_text(json.dumps(record))
    with pytest.raises(CheckpointError, match='Delete it'):
        train(CONFIG, work_dir='run', resume=True)
    assert not Path('made').exists()


def test_a_run_from_other_weights_gets_a_directory_of_its_own():
    for seed in (1, 2):
        shutil.copy(train(CONFIG, work_dir=f'source{seed}', epochs=1, seed=seed).checkpoint, f'{seed}.pth')
    first, second = (train(CONFIG, pretrained=f'{seed}.pth', epochs=1).checkpoint.parent for seed in (1, 2))
    assert (first.name, second.name) == ('folder_config', 'folder_config_2.pth')
    train(CONFIG, pretrained='2.pth', extend=1)
    assert (second / 'extend_1').is_dir() and not (first / 'extend_1').exists()
    with pytest.raises(CheckpointError, match='another run'):
        train(CONFIG, pretrained='1.pth', epochs=1)


def test_the_saved_config_resumes_without_being_edited_twice():
    options = {
        **STOCK_LOOP,
        'train_dataloader.dataset.pipeline.1': dict(_delete_=True, type='RandomResizedCrop', scale=32),
    }
    flags = dict(data_root='data', curriculum='et++', fast=True, epochs=2)
    train(CONFIG, work_dir='whole', cfg_options=options, **flags)
    with pytest.raises(Interrupted):
        train(CONFIG, work_dir='run', cfg_options={**options, **stop_at(22)}, **flags)
    train('run/folder_config.py', resume=True, cfg_options={'custom_hooks': []})
    assert_same_checkpoint('whole/epoch_2.pth', 'run/epoch_2.pth')
    assert Path('run/run.json').read_text() == Path('whole/run.json').read_text()
