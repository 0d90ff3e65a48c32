import copy
import json
import pickle
import shutil

import mmcv
import numpy as np
import pytest
from PIL import Image

from mmet.curriculum import SampleStage, use_stage
from mmet.datasets.packs import PackedDataset, PackError, is_pack, make_pack, pack_splits, reading
from mmet.errors import SetupError, UnreadableImageError
from tests.datasets.packs.photos import FAST, both, flip_bit, listing, sample, write_photos
from tests.datasets.transforms.test_loading import KINDS
from tests.engine import tiny
from tests.functional.signals import difference, picture

STOCK = [dict(type='LoadImageFromFile')]
EXACT = {
    'stock': STOCK,
    'stock with options': [
        dict(type='LoadImageFromFile', color_type='grayscale', to_float32=True, backend_args=dict(backend='local'))
    ],
    'whole': [dict(type='LoadImage', backend_args=dict(backend='local'))],
    "the paper's order": [dict(type='LoadResizedCrop', scale=112), dict(type='LanczosLowFreqResize')],
}


def assert_same_sample(first, second):
    np.testing.assert_array_equal(first['img'], second['img'])
    assert {**first, 'img': 0, 'img_path': 0} == {**second, 'img': 0, 'img_path': 0}


@pytest.mark.parametrize('split', ['train', 'val'])
@pytest.mark.parametrize(
    'options',
    [
        {},
        dict(with_label=False),
        dict(indices=[5, 0]),
        dict(classes=['É FOX', 'cat', 'owl', 'dog']),
        dict(classes=['a', 'b', 'c']),
        dict(val_split=0.4),
    ],
    ids=str,
)
def test_a_pack_lists_what_its_folder_does(split, options, source, pack):
    folder, packed = both(source, pack, split=split, **options)
    assert listing(packed) == listing(folder) and packed.metainfo == folder.metainfo
    if 'with_label' not in options:
        assert PackedDataset(pack, split, lazy_init=True, **options).class_names() == folder.CLASSES


@pytest.mark.parametrize(
    ('pipeline', 'size'), [*((steps, 48) for steps in EXACT.values()), (FAST, 112), (FAST, None)], ids=[*EXACT, 112, 0]
)
def test_all_but_the_small_fast_path_give_the_folders_pixels(pipeline, size, source, pack):
    folder, packed = both(source, pack, split='train', pipeline=pipeline)
    for index in range(len(folder)):
        assert_same_sample(sample(packed, index, size, index), sample(folder, index, size, index))


@pytest.mark.parametrize('shape', [(48, 48), (80, 80), (64, 32)])
def test_the_fast_path_takes_the_smallest_copy_that_is_enough(shape, source, pack, monkeypatch):
    folder, packed = both(source, pack, split='train', pipeline=FAST)
    parts, read = [], reading.PackedSplit.read
    monkeypatch.setattr(reading.PackedSplit, 'read', lambda *args: parts.append(args[2]) or read(*args))
    wanted = []
    for seed in range(90):
        results = []
        for dataset in (folder, packed):
            np.random.seed(seed)
            with use_stage(SampleStage(min(shape), 112, shape=shape)):
                results.append((dataset[seed % 9], np.random.random_sample()))
        (exact, next_draw), (ours, our_next_draw) = results
        assert ours['img'].shape == (*shape, 3) and ours['img'].flags.writeable and ours['img'].flags.c_contiguous
        assert ours['ori_shape'] == exact['ori_shape'] and our_next_draw == next_draw
        assert difference(ours['img'], exact['img']).mean() < 3.5
        np.random.seed(seed)
        box = packed.pipeline.transforms[0]._draw_box(*exact['ori_shape'])
        needed = max(shape[0] / box[2], shape[1] / box[3]) * min(exact['ori_shape'])
        is_borderline = min(abs(needed - 80), abs(needed - 128)) < 1  # The copy's long side is rounded.
        wanted.append(None if is_borderline else 1 if needed < 80 else 2 if needed < 128 else 0)
    assert len(parts) == len(wanted) and len(set(parts)) > 1
    assert all(part == expected for part, expected in zip(parts, wanted) if expected is not None)


def test_a_large_original_is_read_only_where_no_copy_has_nearly_enough_pixels(pack, tmp_path):
    (tmp_path / 'photos/train/all').mkdir(parents=True)
    Image.fromarray(picture(320, 320)).save(tmp_path / 'photos/train/all/0.bmp')
    make_pack(tmp_path / 'photos', tmp_path / 'pack', 112, workers=1)
    large, small = (reading.PackedImage(PackedDataset(root)[0]['img_path']) for root in (tmp_path / 'pack', pack))
    # The largest copy has a side of 128, and so 72.4 and 71.6 pixels across these boxes.
    assert large.crop(0, 0, 181, 320, (80, 80)).shape == (80, 80, 3)
    assert large.crop(0, 0, 179, 320, (80, 80)) is large.crop(0, 0, 320, 179, (80, 80)) is None
    assert small.shape[0] == 170 and small.crop(0, 0, 105, 170, (80, 80)) is None


def test_every_kind_of_file_is_kept_and_copied_upright(tmp_path):
    (tmp_path / 'photos/train/all').mkdir(parents=True)
    for name, (image, options) in KINDS.items():
        large = image.resize((image.width * 2, image.height * 2), Image.Resampling.NEAREST)
        large.save(tmp_path / 'photos/train/all' / name, **options)
    Image.fromarray(picture(500, 500)).save(tmp_path / 'photos/train/all/0 pays for the copies.bmp')
    manifest = make_pack(tmp_path / 'photos', tmp_path / 'pack', 112, workers=1)
    assert manifest.splits['train'].copies[0] == len(KINDS) - 2
    whole = [dict(FAST[0], crop_ratio_range=(0.6, 0.7))]
    folder, packed = both(tmp_path / 'photos', tmp_path / 'pack', split='train', pipeline=whole)
    for index in range(len(folder)):
        assert_same_sample(sample(packed, index, 112), sample(folder, index, 112))
        assert difference(sample(packed, index, 24)['img'], sample(folder, index, 24)['img']).mean() < 2


def test_the_loaders_limit_and_colour_hold_for_copies(pack):
    grey = PackedDataset(pack, pipeline=[dict(FAST[0], color_type='grayscale')])
    assert sample(grey, 4, 24)['img'].shape == (24, 24)
    limited = PackedDataset(pack, pipeline=[dict(FAST[0], max_pixels=1000)], test_mode=True)
    with pytest.raises(UnreadableImageError, match='max_pixels'):
        sample(limited, 4, 24)


def test_class_folders_split_as_they_do_unpacked(tmp_path):
    source = write_photos(tmp_path / 'photos', count=6, splits=['.'])
    for number in range(6):
        shutil.copy(source / f'cat/{number}.jpg', source / f'dog/again{number}.jpg')
    make_pack(source, tmp_path / 'pack', 112, workers=1)
    assert pack_splits(tmp_path / 'pack') == ('train',)
    for split in ('train', 'val'):
        folder, packed = both(source, tmp_path / 'pack', split=split, val_split=0.3)
        assert listing(packed) == listing(folder)
    with pytest.raises(SetupError, match='--val-split'):
        PackedDataset(tmp_path / 'pack', 'val')


def test_unreadable_images_are_replaced_as_in_the_folder(tmp_path):
    source = write_photos(tmp_path / 'photos')
    for name in ('train/dog/1.jpg', 'val/cat/0.jpg'):
        (source / name).write_bytes((source / name).read_bytes()[:9000])
    make_pack(source, tmp_path / 'pack', 112, workers=1)
    for pipeline in (FAST, EXACT['whole']):
        folder, packed = both(source, tmp_path / 'pack', split='train', pipeline=pipeline)
        assert_same_sample(sample(packed, 4, 112), sample(folder, 4, 112))
        assert sample(packed, 4, 48)['sample_idx'] == sample(folder, 4, 48)['sample_idx'] != 4
    with pytest.raises(UnreadableImageError, match='val/cat/0.jpg'):
        PackedDataset(tmp_path / 'pack', 'val', pipeline=EXACT['whole'])[0]


def test_a_copy_of_the_dataset_reads_in_another_process_without_carrying_the_index(pack, monkeypatch):
    packed = PackedDataset(pack, pipeline=FAST)
    expected, address = sample(packed, 7, 48), packed.get_data_info(7)['img_path']
    sent = pickle.dumps(packed)
    assert b'dog/1.jpg' not in sent
    monkeypatch.setattr(reading, '_OPEN', {})
    assert mmcv.imread(address).shape[:2] == expected['ori_shape']
    for other in (pickle.loads(sent), copy.deepcopy(packed)):
        assert_same_sample(sample(other, 7, 48), expected)


def test_wrong_arguments_and_a_transform_that_wants_a_file_are_explained(pack, source):
    assert is_pack(pack) and not is_pack(source) and not is_pack(source / 'nothing')
    for options, cause in [
        (dict(data_root=source), 'mmet pack'),
        (dict(split='test'), "no split 'test'"),
        (dict(ann_file='meta/train.txt'), 'ann_file'),
        (dict(classes=['cat', 'dog']), 'fox'),
        (dict(pipeline=[lambda results: Image.open(results['img_path'])]), 'fileio.get'),
    ]:
        with pytest.raises(SetupError, match=cause):
            PackedDataset(**{'data_root': pack, **options})[0]


@pytest.mark.parametrize('name', ['mmet-pack.json', 'train.index', 'train.originals', 'train.copies-80', 'val.index'])
@pytest.mark.parametrize('fault', ['missing', 'truncated'])
def test_a_missing_or_truncated_file_is_named_at_the_start(name, fault, own_pack):
    path = own_pack / name
    path.unlink() if fault == 'missing' else path.write_bytes(path.read_bytes()[:-1])
    assert is_pack(own_pack)
    with pytest.raises(PackError, match=f'damaged: {name}'):
        PackedDataset(own_pack)


@pytest.mark.parametrize('name', ['mmet-pack.json', 'train.index'])
def test_no_bit_of_the_labels_can_change_unnoticed(name, own_pack):
    for position in range(0, (own_pack / name).stat().st_size, 5):
        flip_bit(own_pack / name, position)
        with pytest.raises(PackError):
            PackedDataset(own_pack)
        flip_bit(own_pack / name, position)


@pytest.mark.parametrize(
    ('name', 'pipeline'),
    [
        ('train.copies-80', FAST),
        ('train.originals', EXACT['whole']),
        ('train.originals', STOCK),
        ('train.originals', [dict(STOCK[0], ignore_empty=True)]),
    ],
)
def test_damaged_bytes_stop_training_and_are_not_passed_over(name, pipeline, own_pack):
    flip_bit(own_pack / name, -500)
    packed = PackedDataset(own_pack, pipeline=pipeline, max_unreadable=1)
    assert sample(packed, 7, 16)['sample_idx'] == 7
    with pytest.raises(PackError, match=f'fox/2.jpg.* in {name}'):
        sample(packed, 8, 16)
    with pytest.raises(PackError, match=name):
        reading.verify_pack(str(own_pack))


def test_a_pack_that_changes_under_a_run_is_noticed(own_pack, tmp_path):
    packed = PackedDataset(own_pack, pipeline=STOCK)
    sent = pickle.dumps(packed)
    (own_pack / 'train.originals').write_bytes(b'')
    with pytest.raises(PackError, match='damaged'):
        packed[0]
    shutil.rmtree(own_pack)
    make_pack(write_photos(tmp_path / 'other', 1, classes=['owl']), own_pack, workers=1)
    for use in (lambda: pickle.loads(sent), lambda: packed[0]):
        with pytest.raises(PackError, match='replaced'):
            use()


def test_a_later_format_is_refused(own_pack):
    path = own_pack / 'mmet-pack.json'
    path.write_text(json.dumps({**json.loads(path.read_text()), 'format_version': 2}))
    with pytest.raises(PackError, match='format version 2.*Upgrade'):
        PackedDataset(own_pack)


def test_training_gives_the_folders_weights_and_reads_copies_in_any_worker(source, pack, tmp_path):
    def train(kind, root, load, workers=0):
        def dataset(split, steps):
            pipeline = [*steps, dict(type='PackInputs')]
            return dict(_delete_=True, type=kind, data_root=str(root), split=split, pipeline=pipeline)

        return tiny.train(
            tmp_path / 'run',
            train_dataloader__dataset=dataset('train', load),
            train_dataloader__num_workers=workers,
            train_dataloader__batch_size=3,
            val_dataloader__dataset=dataset('val', [*STOCK, dict(type='Resize', scale=(24, 24))]),
            default_hooks__checkpoint=None,
        )

    paper = [dict(type='LoadResizedCrop', scale=24), dict(type='LanczosLowFreqResize')]
    tiny.assert_same_weights(train('FolderDataset', source, paper), train('PackedDataset', pack, paper), rtol=0, atol=0)
    fast = train('PackedDataset', pack, FAST)
    tiny.assert_same_weights(fast, train('PackedDataset', pack, FAST, workers=2), rtol=0, atol=0)
    with pytest.raises(AssertionError):
        tiny.assert_same_weights(fast, train('FolderDataset', source, FAST), rtol=0, atol=0)
