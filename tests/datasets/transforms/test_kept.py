import pickle

import numpy as np
import pytest
from torch.utils.data import DataLoader

from mmet.datasets.transforms._kept import KeptImages
from mmet.errors import SetupError


def fill(kept):
    for number in range(50):
        kept.keep(str(number), np.zeros((128, 128, 3), np.uint8))
    return [number for number in range(50) if kept.get(str(number)) is not None]


def test_the_first_images_stay_and_workers_share_the_cap():
    kept = KeptImages(1)
    loader = DataLoader(range(2), num_workers=2, collate_fn=lambda _: fill(kept), multiprocessing_context='fork')
    assert list(loader) == [list(range(10))] * 2
    assert fill(kept) == list(range(21)) and kept.takes((128, 128))
    assert not kept.get('0').flags.writeable
    assert pickle.loads(pickle.dumps(kept)).get('0') is None


def test_large_images_are_not_taken_and_none_without_a_cap():
    assert not KeptImages(100).takes((375, 500)) and not KeptImages(0).takes((8, 8))


@pytest.mark.parametrize('cap', [-1, '1GB', None, True, float('nan')])
def test_a_bad_cap_is_refused(cap):
    with pytest.raises(SetupError, match='cache_mb'):
        KeptImages(cap)
