"""Searches over the flags' changes, and going on with one that was started under other ones."""

import json

import pytest
from mmengine.config import Config

from mmet.cli import main
from tests.engine.config.ordinary import write_config, write_data

SMALL = ['train_dataloader.num_workers=0', 'val_dataloader.num_workers=0', 'train_dataloader.batch_size=2']


@pytest.fixture
def search(tmp_path, capsys):
    root = write_data(tmp_path / 'data')

    def run(config, *flags, size=16):
        places = ['--data-root', root, '--work-dir', tmp_path / 'search', '--stages', 2, '--sizes', size]
        status = main(['search', *map(str, [config, *places, *flags])])
        return status, ''.join(capsys.readouterr())

    return run


def edit_stored(tmp_path, edit):
    """Make trials.json look as if the first release wrote it, with ``edit`` made to its identity."""
    path = tmp_path / 'search/trials.json'
    stored = json.loads(path.read_text())
    del stored['inherited']
    edit(stored['identity'])
    path.write_text(json.dumps(stored))


def test_swapped_transforms_and_another_reader_of_the_same_images_are_no_change(tmp_path, search):
    def as_first_released(identity):
        del identity['data_preprocessor']['type']
        dataset = identity['train_dataloader']['dataset']
        for step in dataset['pipeline']:
            step['type'] = {'LoadImage': 'LoadImageFromFile'}.get(step['type'], step['type'].removeprefix('Fast'))
        del dataset['classes']

    config = write_config(tmp_path, "train_set['classes'] = val_set['classes'] = list('abc')")
    assert search(config)[0] == 0
    edit_stored(tmp_path, as_first_released)
    status, output = search(config)
    assert status == 0 and '(stored)' in output


def test_a_refusal_says_how_to_go_on(tmp_path, search):
    config, change = write_config(tmp_path), ['--cfg-options', 'optim_wrapper.optimizer.lr=0.5']
    assert search(config)[0] == 0
    status, output = search(config, *change)
    assert status == 1 and 'add --as-started' in output
    status, output = search(config, *change, '--as-started')
    assert status == 0 and '(stored)' in output and 'lr: 0.01 -> 0.5' in output
    assert Config.fromfile(tmp_path / 'search/curriculum.py').optim_wrapper.optimizer.lr == 0.01


def test_a_search_keeps_the_shipped_recipe_of_the_release_that_started_it(tmp_path, search):
    command = ['custom/resnet_112px.py', '--cfg-options', *SMALL, 'train_cfg.max_epochs=1']
    assert search(*command, size=48)[0] == 0
    edit_stored(tmp_path, lambda identity: identity['optim_wrapper']['optimizer'].update(weight_decay=0.5))
    assert search(*command, 'optim_wrapper.optimizer.weight_decay=0.1', size=48)[0] == 1
    status, output = search(*command, size=48)
    assert status == 0 and '(stored)' in output and 'keeps the config that it was started with' in output
    assert Config.fromfile(tmp_path / 'search/curriculum.py').optim_wrapper.optimizer.weight_decay == 0.5


def test_a_tall_one_channel_input_on_the_fast_path_is_searched_and_analysed(tmp_path, search):
    tall = "train_pipeline[1] = test_pipeline[1] = dict(type='Resize', scale=(32, 64))"
    config = write_config(tmp_path, f"{tall}; model['backbone']['in_channels'] = 1")
    status, output = search(config, '--fast')
    assert status == 0 and '16 (25%)' in output and 'LanczosLowFreqResize comes right after Resize' in output
    found, run = tmp_path / 'search/curriculum.py', str(tmp_path / 'run')
    assert main(['train', str(found), '--work-dir', run]) == 0
    assert main(['analyze', 'frequencies', run, '--radii', '4']) == 0
    image = str(tmp_path / 'data/val/dog/0.png')
    assert main(['analyze', 'stages', image, '--config', str(found), '--out', run]) == 0
