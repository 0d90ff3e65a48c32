"""What a pack takes of shards, and what it says of the rest."""

import io
import json
import os
import shutil
from pathlib import Path

import pytest
from mmengine.fileio import get

from mmet.datasets.packs import PackedDataset, make_pack, pack_splits, staleness
from mmet.datasets.packs.manifest import Manifest
from mmet.errors import SetupError
from tests.datasets.sources import downloads
from tests.datasets.sources.downloads import IDS, TRAIN, VAL, tar, write

NAMES = dict(zip(IDS, ['tench', '3 dogs', 'fence', 'banana']))


@pytest.fixture
def logged(monkeypatch):
    lines = []
    for module in ('packs.dataset', 'packs.packing', 'sources.streams'):
        monkeypatch.setattr(f'mmet.datasets.{module}.print_log', lambda text, *_: lines.append(text))
    return lines


def packed(root, files, split='train', **options):
    make_pack(write(root / 'source', files), root / 'pack', workers=1, **options)
    dataset = PackedDataset(root / 'pack', split)
    samples = map(dataset.get_data_info, range(len(dataset)))
    return {get(one['img_path']): dataset.CLASSES[one['gt_label']] for one in samples}


def parquet(images, **columns):
    pyarrow = pytest.importorskip('pyarrow')
    from pyarrow.parquet import write_table

    columns = {name: [value(id, n) for n, (_, id, _) in enumerate(images)] for name, value in columns.items()}
    write_table(pyarrow.table(dict(photo=[data for _, _, data in images], **columns)), buffer := io.BytesIO())
    return buffer.getvalue()


def shard(members):
    files = (members(n, id, data) for n, (_, id, data) in enumerate(TRAIN))
    return {'train-000.tar': tar({name: data for sample in files for name, data in sample.items()})}


SHARDS = {
    'json': lambda n, id, data: {f'{n}.json': json.dumps(dict(label=NAMES[id], width=24)).encode(), f'{n}.jpg': data},
    'names': lambda n, id, data: {f'{n}.jpg': data, f'{n}.cls': NAMES[id].encode()},
    'fields': lambda n, id, data: {
        f'a.b/{n}.bbox.json': b'[1]',
        f'a.b/{n}.cls': NAMES[id].encode(),
        f'a.b/{n}.input.jpg': data,
    },
    'dotted keys': lambda n, id, data: {f'img.{n}.jpg': data, f'img.{n}.cls': NAMES[id].encode()},
    'masks': lambda n, id, data: {f'{n}.mask.png': b'', f'{n}.rgb.jpg': data, f'{n}.cls': NAMES[id].encode()},
}


@pytest.mark.parametrize('form', SHARDS)
def test_webdataset_labels_and_keys(tmp_path, form, logged):
    assert packed(tmp_path, shard(SHARDS[form])) == {data: NAMES[id] for _, id, data in TRAIN}
    assert any('left out 12 further image' in line for line in logged) == (form == 'masks')


def test_a_labelled_test_split_is_packed_and_another_is_named(tmp_path, logged):
    files = {
        f'{split}-00000-of-00001.parquet': parquet(images, kind=lambda id, n: NAMES[id])
        for split, images in (('train', TRAIN), ('test', VAL))
    }
    assert packed(tmp_path / 'a', files, 'test') == {data: NAMES[id] for _, id, data in VAL}
    packed(tmp_path / 'b', downloads.parquet())
    assert pack_splits(tmp_path / 'b/pack') == ('train', 'val')
    assert sum('The test split is left out' in line for line in logged) == 1


def test_a_column_of_shards_is_asked_for(tmp_path):
    files = {'train.parquet': parquet(TRAIN, kind=lambda id, n: NAMES[id], site=lambda id, n: 'ab'[n % 2])}
    with pytest.raises(SetupError, match="'kind', 'site'.*--label-column"):
        packed(tmp_path, files)
    assert set(packed(tmp_path, files, label_column='site').values()) == {'a', 'b'}
    with pytest.raises(SetupError, match='multi-label'):
        packed(tmp_path / 'b', {'train.parquet': parquet(TRAIN, labels=lambda id, n: [0, n + 1])})


@pytest.mark.parametrize('most', [100, 0], ids=['indexed again', 'by its times'])
def test_a_source_that_has_changed_is_reported(tmp_path, monkeypatch, logged, most):
    monkeypatch.setattr(staleness, 'MOST_TO_INDEX', most)
    source = write(tmp_path / 'source', downloads.folders())
    for folder, _, _ in os.walk(source):
        os.utime(folder, (1000, 1000))
    packed(tmp_path, {})

    def is_reported():
        logged.clear()
        PackedDataset(tmp_path / 'pack')
        return any('has changed since it was packed' in line for line in logged)

    assert not is_reported()
    name, id, _ = TRAIN[0]
    (source / 'train' / id / name).rename(source / 'train' / IDS[0] / name)
    assert is_reported()
    shutil.rmtree(source)
    assert not is_reported()


def test_a_released_pack_of_an_unchanged_folder_is_not_reported():
    stored = Path(__file__).parents[2] / 'released/2228c32'
    manifest = Manifest.load(str(stored / 'pack'))
    manifest.source = str(stored / 'photos')
    assert staleness.staleness(str(stored / 'pack'), manifest) == ''
    manifest.fingerprint = 'of other images'
    assert 'has changed' in staleness.staleness(str(stored / 'pack'), manifest)
