import argparse
import collections
import os
import pickle
import zipfile

import numpy as np
import pytest
import torch
from mmengine.logging import HistoryBuffer

from mmet.errors import CheckpointError
from mmet.weights import find_weights, read_checkpoint

both_formats = pytest.mark.parametrize('zipped', [True, False], ids=['zip', 'legacy'])


def save(content, path, zipped=True, **options):
    torch.save(content, path, _use_new_zipfile_serialization=zipped, **options)
    return path


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@both_formats
@pytest.mark.parametrize('protocol', [2, 4])
def test_tensors_and_plain_data_come_back_as_they_were(tmp_path, zipped, protocol):
    base = torch.arange(24.0).reshape(4, 6)
    tensors = {
        'base': base,
        'view': base.T[1:, ::2],
        'parameter': torch.nn.Parameter(base + 1),
        'scalar': torch.tensor(7),
        'empty': torch.empty(0, 3),
        **{str(dtype): base.to(dtype) for dtype in (torch.half, torch.bfloat16, torch.bool, torch.uint8)},
    }
    plain = {
        'text': 'é',
        'raw': b'\xff',
        'nested': [(1, None), {2}],
        'milestones': collections.Counter([8, 11]),
    }
    loaded = read_checkpoint(save({**tensors, **plain}, tmp_path / 'a.pth', zipped, pickle_protocol=protocol))
    for name, tensor in tensors.items():
        torch.testing.assert_close(loaded[name], tensor, rtol=0, atol=0)
    assert {name: loaded[name] for name in plain} == plain


@pytest.mark.parametrize('module', [b'numpy.core.multiarray', b'numpy._core.multiarray'])
def test_numpy_scalars_of_either_version_become_numbers(tmp_path, module):
    content = {'lr': np.float64(0.25), 'step': np.int32(3), 'name': np.str_('x'), 'array': np.ones(2)}
    path = save(content, tmp_path / 'a.pth')
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / 'b.pth', 'w') as target:
        for name in source.namelist():
            data = source.read(name).replace(b'numpy._core.multiarray', b'numpy.core.multiarray')
            target.writestr(name, data.replace(b'numpy.core.multiarray', module))
    loaded = read_checkpoint(tmp_path / 'b.pth')
    assert (loaded['lr'], loaded['step']) == (0.25, 3)


@both_formats
def test_foreign_objects_do_not_stop_the_read_and_are_not_run(tmp_path, zipped):
    content = {
        'state_dict': {'weight': torch.ones(2)},
        'message_hub': {'log_scalars': {'loss': HistoryBuffer([1.0], [1])}},
        'args': argparse.Namespace(lr=0.1),
        'groups': collections.defaultdict(list, a=[1]),
        'trap': MakesFolder(tmp_path / 'ran'),
    }
    loaded = read_checkpoint(save(content, tmp_path / 'a.pth', zipped))
    assert loaded['state_dict']['weight'].tolist() == [1, 1]
    assert not isinstance(loaded['args'], argparse.Namespace)
    assert not (tmp_path / 'ran').exists()


@both_formats
@pytest.mark.parametrize('kept', [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_named_as_such(tmp_path, zipped, kept):
    path = save({'weight': torch.ones(2000)}, tmp_path / 'a.pth', zipped)
    os.truncate(path, int(path.stat().st_size * kept))
    with pytest.raises(CheckpointError, match=r'a\.pth.*truncated'):
        read_checkpoint(path)


def test_a_flipped_bit_in_a_tensor_is_caught(tmp_path):
    path = save({'weight': torch.ones(2000)}, tmp_path / 'a.pth')
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(CheckpointError, match='damaged.*CRC'):
        read_checkpoint(path)


def test_what_is_no_checkpoint_is_explained(tmp_path):
    (tmp_path / 'page.pth').write_text('<!DOCTYPE html>')
    (tmp_path / 'plain.pkl').write_bytes(pickle.dumps({'a': 1}))
    save(torch.nn.Linear(1, 1), tmp_path / 'whole.pth')
    causes = {
        tmp_path / 'absent.pth': 'does not exist',
        tmp_path: 'is a directory',
        tmp_path / 'page.pth': 'not a PyTorch checkpoint.*DOCTYPE',
        tmp_path / 'plain.pkl': 'torch.save did not write',
        tmp_path / 'whole.pth': 'pickled Linear',
        'torchvision://resnet50': 'is an address',
    }
    for path, cause in causes.items():
        with pytest.raises(CheckpointError, match=cause):
            read_checkpoint(path)


AVERAGE, TRAINED = torch.zeros(1), torch.ones(1)


@pytest.mark.parametrize(
    'checkpoint',
    [
        {'model': {'w': TRAINED}, 'model_ema': {'w': AVERAGE}},
        {'state_dict': {'module.w': TRAINED}, 'state_dict_ema': {'module._orig_mod.w': AVERAGE}},
        {'state_dict': {'w': AVERAGE}, 'ema_state_dict': {'steps': torch.tensor(1), 'module.w': TRAINED}},
    ],
    ids=['authors', 'timm', 'mmengine'],
)
def test_the_ema_copy_is_taken_unless_declined(checkpoint):
    average, trained = find_weights(checkpoint, 'a.pth'), find_weights(checkpoint, 'a.pth', ema=False)
    assert (average.state, average.is_ema) == ({'w': AVERAGE}, True)
    assert (trained.state, trained.is_ema) == ({'w': TRAINED}, False)


def test_files_without_ema_or_without_weights():
    assert not find_weights({'model': {'w': TRAINED}, 'model_ema': None}, 'a.pth').is_ema
    assert find_weights({'w': TRAINED}, 'a.pth').state == {'w': TRAINED}
    with pytest.raises(CheckpointError, match='no weights.*optimizer'):
        find_weights({'optimizer': {}}, 'a.pth')
