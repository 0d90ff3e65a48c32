import shutil

import pytest

from mmet.errors import SetupError
from tests.commands import make_folder
from tests.engine.tiny import load, log_of, train


def test_the_count_survives_a_resume_but_for_repaired_files(tmp_path):
    data = make_folder(tmp_path / 'data', train=16, side=24)
    for name in ('red/1.jpg', 'red/2.jpg', 'green/3.jpg'):
        (data / 'train' / name).write_bytes(b'')
    pipeline = [dict(type='LoadLowFreqResizedCrop'), dict(type='PackInputs')]
    dataset = dict(_delete_=True, type='FolderDataset', data_root=str(data), split='train', pipeline=pipeline)
    options = dict(train_dataloader__dataset=dict(dataset), train_cfg__max_epochs=2.1, custom_hooks=[])
    assert 'has met 3 unreadable' in log_of(train(tmp_path / 'first', train_dataloader__batch_size=2, **options))

    # The two steps that are left could not meet all three files.
    options.update(resume=True, load_from=str(tmp_path / 'first/epoch_2.pth'))
    options['train_dataloader__dataset']['max_unreadable'] = 2 / 32
    with pytest.raises(SetupError, match='3 of the 32.*Repair'):
        train(tmp_path / 'strict', **options)
    shutil.copy(data / 'train/red/0.jpg', data / 'train/red/1.jpg')
    train(tmp_path / 'repaired', **options)
    assert len(load(tmp_path / 'repaired/epoch_3.pth')['meta']['mmet']['unreadable']['positions'][0]) == 2
