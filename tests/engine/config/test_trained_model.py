"""The data of a model that has been trained: its classes stay, and a test scores all that it is given."""

import shutil

import pytest
from mmpretrain.registry import DATASETS

from mmet.datasets.packs import PackedDataset, make_pack
from mmet.datasets.sources import FolderDataset
from mmet.engine.config.data_root import use_data_root
from mmet.errors import SetupError
from tests.datasets.sources.trees import rows, write_classes, write_images
from tests.engine.stock_configs import shipped, stock

MODEL = ['ant', 'cat', 'dog', 'fox']


def scored(root, cfg=None):
    """The class of each image that `mmet test` would score, by the model's labels."""
    cfg = cfg or shipped('custom/resnet_112px.py')
    lines = use_data_root(cfg, root, classes=MODEL, for_test=True)
    assert lines[0].startswith('The test reads') and cfg.model.head.num_classes == 4
    dataset = DATASETS.build(cfg.test_dataloader.dataset)
    assert list(dataset.metainfo['classes']) == MODEL
    return [MODEL[label] for label in dataset.get_gt_labels()]


@pytest.fixture
def root(tmp_path):
    write_classes(tmp_path / 'data', MODEL, splits=['train'])
    return write_images(tmp_path / 'data', 'test/cat/1.png', 'test/fox/1.png', 'test/fox/2.png')


@pytest.mark.parametrize('form', ['test folder', 'root', 'renamed', 'pack', 'list beside it', 'stock', 'divided'])
def test_all_of_the_data_is_scored_by_name(root, form):
    place, cfg = root / 'test', None
    if form == 'root':
        place = root
    elif form in ('renamed', 'pack'):
        place = place.rename(root.parent / 'new')
        if form == 'pack':
            make_pack(place, place := root.parent / 'pack', workers=1)
    elif form == 'list beside it':
        shutil.rmtree(place)
        write_images(root, 'test/a.png', 'test/b.png', 'test/c.png', 'meta/test.txt')
        (root / 'meta/test.txt').write_text('a.png cat\nb.png fox\nc.png fox\n')
    elif form == 'stock':
        cfg = stock('resnet/resnet18_8xb32_in1k.py')
    elif form == 'divided':
        use_data_root(cfg := shipped('custom/resnet_112px.py'), root / 'train', 0.5)
    assert scored(place, cfg) == ['cat', 'fox', 'fox']


def test_a_validation_split_comes_first(root):
    assert scored(write_images(root, 'valid/dog/1.png')) == ['dog']


def test_a_class_that_the_model_lacks(root):
    with pytest.raises(SetupError, match="images of 'owl', which the model has no class for"):
        scored(write_images(root, 'test/owl/1.png') / 'test')


def test_labels_stay_when_folders_come_and_go(root):
    (root / 'train/aardvark').mkdir()
    shutil.rmtree(root / 'train/ant')
    assert FolderDataset(root, 'train', model_classes=MODEL).get_gt_labels().tolist() == [1, 1, 2, 2, 3, 3]


def test_as_many_other_names_go_by_their_order(tmp_path):
    write_classes(tmp_path, ['n01440764', 'n02085620'], count=1, splits=['ids'])
    assert [label for _, label in rows(FolderDataset(tmp_path, 'ids', model_classes=['tench', 'dog']))] == [0, 1]
    with pytest.raises(SetupError, match='no class for'):
        FolderDataset(write_classes(tmp_path, ['dog', 'owl'], splits=['x']), 'x', model_classes=['tench', 'dog'])


def test_a_fingerprint_follows_the_images_and_not_their_place(root, tmp_path):
    first = FolderDataset(root, 'train').fingerprint()
    make_pack(root, tmp_path / 'pack', workers=1)
    root = root.rename(tmp_path / 'moved')
    assert first == PackedDataset(tmp_path / 'pack').fingerprint()
    assert first == FolderDataset(root, 'train', classes=MODEL[::-1], indices=range(7, -1, -1)).fingerprint()
    seen = {first, FolderDataset(root, 'train', classes=list('abcd')).fingerprint()}
    for name in ('train/cat/0.png', 'train/cat/9.png'):
        seen.add(FolderDataset(write_images(root, name, side=99), 'train').fingerprint())
    assert len(seen) == 4


def test_the_lines_say_what_is_read(root):
    lines = use_data_root(shipped('custom/resnet_112px.py'), root, 0.25)
    assert lines[:2] == [f'Training reads {root} (75% of each class).', f'Validation reads {root} (25% of each class).']
    assert 'data/custom' not in ''.join(lines)
