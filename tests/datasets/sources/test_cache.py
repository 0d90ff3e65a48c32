import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mmet.datasets.sources import FolderDataset, cache, file_lock, layout, scan
from mmet.datasets.sources.index import IndexBuilder
from tests.datasets.sources.trees import rows, write_classes, write_images


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv('MMET_CACHE_DIR', str(tmp_path / 'cache'))
    monkeypatch.setattr(cache, 'MIN_FILES', 1)
    monkeypatch.setattr(cache, 'SETTLE_SECONDS', 0)
    root = write_images(write_classes(tmp_path / 'data'), 'train/cat/deep/1.png')
    time.sleep(0.02)  # Past the tick of the file system's clock.
    return root


@pytest.fixture
def scans(monkeypatch):
    calls, real = [], layout.scan_folders
    monkeypatch.setattr(layout, 'scan_folders', lambda *args: calls.append(args) or real(*args))
    return calls


def read(root, **kwargs):
    return rows(FolderDataset(root, 'train', **kwargs))


def test_ranks_build_once_and_leave_the_data_folder_alone(root, scans):
    before = sorted(root.rglob('*'))
    with ThreadPoolExecutor(4) as ranks:
        results = list(ranks.map(read, [root] * 4))
    assert len(scans) == 1
    assert results == [read(root, cache=False)] * 4
    assert sorted(root.rglob('*')) == before


@pytest.mark.parametrize(
    'change',
    [
        lambda train: write_images(train, 'cat/deep/2.png'),
        lambda train: write_images(train, 'ant/1.png'),
        lambda train: (train / 'dog/0.png').unlink(),
        lambda train: (train / 'dog/0.png').rename(train / 'dog/9.png'),
    ],
)
def test_a_change_is_seen_even_if_the_times_are_set_back(root, change):
    before = read(root)
    times = {folder: os.stat(folder) for folder, _, _ in os.walk(root)}
    change(root / 'train')
    for folder, status in times.items():
        os.utime(folder, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert before != read(root) == read(root, cache=False)


def test_an_edited_list_is_seen(root):
    (root / 'list.txt').write_text('cat/0.png 0\ndog/0.png 1\n')
    time.sleep(0.02)
    read(root, ann_file='list.txt')
    assert list(cache.cache_dir().glob('*.index'))
    (root / 'list.txt').write_text('cat/1.png 0\ndog/0.png 1\n')
    assert read(root, ann_file='list.txt')[0] == ('cat/1.png', 0)


@pytest.mark.parametrize(
    'damage',
    [
        lambda data: b'',
        lambda data: data[:-20],
        lambda data: data.replace(b'dog/0', b'dog/7'),
        lambda data: data.replace(b'"format_version": 1', b'"format_version": 2'),
    ],
)
def test_a_damaged_or_foreign_index_is_rebuilt(root, scans, damage):
    expected = read(root)
    (path,) = cache.cache_dir().glob('*.index')
    path.write_bytes(damage(path.read_bytes()))
    assert (read(root), read(root), len(scans)) == (expected, expected, 2)


def test_fresh_data_is_not_cached(root, scans, monkeypatch):
    monkeypatch.setattr(cache, 'SETTLE_SECONDS', 3600)
    assert (read(root), len(scans)) == (read(root), 1)
    assert len(scans) == 2


@pytest.mark.parametrize('cause', ['fresh data', 'few files', 'full disk', 'no folder'])
def test_ranks_build_side_by_side_and_leave_together_if_nothing_is_stored(root, monkeypatch, cause):
    def fail(*args):
        raise OSError('No space left on device')

    if cause == 'no folder':
        monkeypatch.setenv('MMET_CACHE_DIR', str(root / 'train/cat/0.png'))
    else:
        changes = {
            'fresh data': ('SETTLE_SECONDS', 3600),
            'few files': ('MIN_FILES', 99),
            'full disk': ('_store', fail),
        }
        monkeypatch.setattr(cache, *changes[cause])
    # Where it shows only at the end, the first rank has built alone. The barriers break unless the rest overlap.
    alone = [threading.Barrier(1)] if cause in ('few files', 'full disk') else []
    barriers = [threading.Barrier(4 - len(alone), timeout=20)] * (4 - len(alone)) + alone
    arrived, built, take = threading.Barrier(4, timeout=20), [], file_lock._Lock.take

    def take_once_all_are_there(lock, alone, wait=True):
        taken = take(lock, alone, wait)
        if not wait:
            arrived.wait()
        return taken

    def build(watch):
        watch(str(root))
        barriers.pop().wait()
        built.append(1)
        return IndexBuilder().build() if cause == 'few files' else scan.scan_folders(str(root), ('.png',), True, watch)

    def rank(_):
        cache.cached_index('key', build)
        return len(built)

    monkeypatch.setattr(file_lock._Lock, 'take', take_once_all_are_there)
    with ThreadPoolExecutor(4) as ranks:
        built_on_leaving = list(ranks.map(rank, range(4)))
    assert cause == 'no folder' or built_on_leaving == [4] * 4
    assert not list(cache.cache_dir().glob('*'))


def test_works_with_nowhere_to_write(root, monkeypatch):
    monkeypatch.setenv('MMET_CACHE_DIR', str(root / 'train/cat/0.png'))
    assert len(read(root)) == 7
