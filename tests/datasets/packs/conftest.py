import shutil

import pytest
from mmengine.registry import init_default_scope

from mmet.datasets.packs import make_pack
from tests.datasets.packs.photos import write_photos


@pytest.fixture(autouse=True)
def scope():
    init_default_scope('mmpretrain')


@pytest.fixture(scope='session')
def source(tmp_path_factory):
    return write_photos(tmp_path_factory.mktemp('photos'))


@pytest.fixture(scope='session')
def pack(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp('packs') / 'a #1 %41 pack'
    make_pack(source, folder, 112, workers=1)
    return folder


@pytest.fixture
def own_pack(pack, tmp_path):
    """A copy, to be damaged."""
    return shutil.copytree(pack, tmp_path / 'copy')
