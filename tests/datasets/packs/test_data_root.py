"""Each command with --data-root PACK, beside the same command on the folder."""

import json
import pickle
from pathlib import Path

import mmpretrain
import pytest
import torch

from mmet.cli import main
from tests.datasets.packs.photos import flip_bit
from tests.engine.tiny import load

STOCK = str(Path(mmpretrain.__file__).parent / '.mim/configs/resnet/resnet18_8xb32_in1k.py')
CUSTOM = 'custom/resnet_112px.py'
SMALL = [
    '--cfg-options',
    'randomness.seed=0',
    'train_cfg.max_epochs=1',
    'train_dataloader.batch_size=3',
    *(f'{split}_dataloader.num_workers=0' for split in ('train', 'val', 'test')),
    'model.backbone.stem_channels=8',
    'model.backbone.base_channels=8',
]
RUNS = {
    'stock': [STOCK, '--curriculum', 'et++', *SMALL, 'model.head.in_channels=64'],
    'shipped': [CUSTOM, *SMALL, 'model.head.in_channels=32'],
}


def command(name, run, root, work_dir, *more):
    config, *options = RUNS[run]
    return main([name, config, *more, '--data-root', str(root), '--work-dir', str(work_dir), *options])


def last_checkpoint(work_dir):
    return (work_dir / 'last_checkpoint').read_text()


def test_a_stock_config_trains_to_the_folders_weights(source, pack, tmp_path):
    for name, root in (('folder', source), ('pack', pack)):
        assert command('train', 'stock', root, tmp_path / name) == 0
    folder, packed = (load(last_checkpoint(tmp_path / name))['state_dict'] for name in ('folder', 'pack'))
    torch.testing.assert_close(packed, folder, rtol=0, atol=0)


def test_a_run_from_a_pack_is_tested_and_analysed_as_from_the_folder(source, pack, tmp_path):
    assert command('train', 'shipped', pack, tmp_path / 'run') == 0
    scores, studies = [], []
    for name, root in (('folder', source), ('pack', pack)):
        out = tmp_path / name
        assert command('test', 'shipped', root, out, last_checkpoint(tmp_path / 'run'), '--out', f'{out}.pkl') == 0
        scores.append([row['pred_score'].tolist() for row in pickle.loads(Path(f'{out}.pkl').read_bytes())])
        study = ['frequencies', str(tmp_path / 'run'), '--radii', '8', '--data-root', str(root), '--out', str(out)]
        assert main(['analyze', *study]) == 0
        studies.append(json.loads((out / 'frequencies.json').read_text())['rows'])
    assert scores[0] == scores[1] and len(scores[0]) == 9 and studies[0] == studies[1]


@pytest.mark.parametrize('run', RUNS)
def test_the_plan_is_the_folders(run, source, pack, capsys):
    plans = []
    for root in (source, pack):
        assert main(['plan', *RUNS[run], '--data-root', str(root), '--val-split', '0.4', '--json']) == 0
        plans.append(json.loads(capsys.readouterr().out))
    assert plans[0] == plans[1]


def test_a_search_runs_on_a_pack(pack, tmp_path):
    search = ['--stages', '2', '--sizes', '48', '--data-fraction', '0.7']
    assert command('search', 'shipped', pack, tmp_path, *search) == 0
    assert 'PackedDataset' in (tmp_path / 'curriculum.py').read_text()


@pytest.mark.parametrize(('run', 'name'), [('shipped', 'train.index'), ('stock', 'train.copies-128')])
def test_damage_ends_a_fast_run_with_one_message(run, name, own_pack, tmp_path, capsys):
    for position in range(100, (own_pack / name).stat().st_size, 1000):
        flip_bit(own_pack / name, position)
    assert command('train', run, own_pack, tmp_path / 'run', '--fast') == 1
    message = capsys.readouterr().err.splitlines()[-1]
    assert 'is damaged' in message and name in message
