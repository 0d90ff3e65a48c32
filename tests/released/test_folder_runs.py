"""A released pack, and released runs on a folder: they open, keep their split, and go on."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import mmet
from mmet.cli import main
from mmet.datasets.packs import PackedDataset
from mmet.datasets.sources import FolderDataset
from tests.engine.tiny import load
from tests.released.configs import FOLDER_CONFIG, FOLDER_FLAGS


@pytest.fixture(params=[path.parent for path in Path(__file__).parent.glob('*/pack')], ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / 'stored'))
    return tmp_path / 'stored'


def names_in(dataset):
    return sorted('/'.join(Path(dataset.get_data_info(row)['img_path']).parts[-2:]) for row in range(len(dataset)))


def rows_of(path):
    with open(path, encoding='utf-8-sig') as file:
        return list(csv.reader(file))


def test_a_pack_gives_the_pixels_of_its_folder(stored):
    assert main(['pack', 'pack', '--verify']) == 0
    pack = PackedDataset(data_root='pack', split='train', pipeline=[dict(type='LoadImage')])
    for row in range(20):
        sample = pack[row]
        folder, name = Path(sample['img_path']).parts[-2:]
        assert pack.CLASSES[sample['gt_label']] == folder
        assert np.abs(sample['img'][..., ::-1] - np.array(Image.open(f'photos/{folder}/{name}'), int)).max() <= 2


@pytest.mark.parametrize(('reader', 'root'), [(FolderDataset, 'photos'), (PackedDataset, 'pack')])
def test_the_sides_of_a_split_stay(stored, reader, root):
    held_out = reader(data_root=root, split='val', val_split=FOLDER_FLAGS['val_split'])
    assert names_in(held_out) == json.loads(Path('held_out.json').read_text())


def test_a_stopped_run_ends_as_the_release_did(stored):
    mmet.train(FOLDER_CONFIG, work_dir='stopped', resume=True, data_root='photos', val_split=0.2)
    ours, released = (dict(load(f'{name}/epoch_3.pth')['state_dict']) for name in ('stopped', 'finished'))
    torch.testing.assert_close(ours, released, rtol=0, atol=3e-5)


def test_a_finished_run_extends_as_the_release_did_and_an_extension_extends_again(stored):
    for name in ('finished', 'extended'):
        mmet.train(FOLDER_CONFIG, work_dir=name, extend=1, **FOLDER_FLAGS)
    ours, released = (dict(load(f'{name}/extend_1/epoch_1.pth')['state_dict']) for name in ('finished', 'extended'))
    torch.testing.assert_close(ours, released, rtol=0, atol=3e-5)
    assert json.loads(Path('extended/extend_2/run.json').read_text())['finished']


def test_a_card_predicts_as_the_release_did(stored):
    assert main(['predict', 'finished', 'photos', '--out', 'now.csv']) == 0
    now, released = rows_of('now.csv'), rows_of('predictions.csv')
    assert [row[:2] for row in now] == [row[:2] for row in released]
    assert [float(row[2]) for row in now[1:]] == pytest.approx([float(row[2]) for row in released[1:]], abs=2e-4)


def test_an_export_has_all_the_metadata_of_the_release(stored):
    onnx = pytest.importorskip('onnx')
    assert main(['export', 'finished', 'now.onnx', '--for', 'onnx']) == 0
    now, released = ({p.key: p.value for p in onnx.load(name).metadata_props} for name in ('now.onnx', 'model.onnx'))
    rules = [json.loads(metadata.pop('resize')) for metadata in (now, released)]
    assert released and now.items() >= released.items() and rules[0].items() >= rules[1].items()
