import errno
import io
import itertools
import multiprocessing
import os
import shutil
import signal
import tarfile
import time
import tracemalloc
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from PIL import Image

from mmet.cli import main
from mmet.datasets.packs import PackedDataset, PackError, is_pack, make_pack, packing, storing
from mmet.datasets.packs.reading import PackedImage, PackedSplit, verify_pack
from mmet.errors import SetupError
from tests.datasets.packs.photos import both, files_of, flip_bit, listing, write_photos
from tests.functional.signals import picture


class Stop(BaseException):
    pass


def stop_after(count):
    def progress(share, images):
        if images >= count:
            raise Stop

    return progress


def pack_up_to(count, source, out):
    with pytest.raises(Stop):
        make_pack(source, out, 112, 1, stop_after(count))


@pytest.fixture
def saves_often(monkeypatch):
    """The clock gains a second at each look, so a save follows every third image or so."""
    ticks = iter(range(10**6))
    monkeypatch.setattr(packing, 'time', SimpleNamespace(monotonic=lambda: next(ticks)))
    monkeypatch.setattr(packing, 'SAVE_SECONDS', 3)


def write_shards(source, root):
    """The same images as WebDataset shards, last first."""
    root.mkdir()
    for split in ('train', 'val'):
        classes = sorted((source / split).iterdir())
        samples = [(label, path) for label, folder in enumerate(classes) for path in sorted(folder.iterdir())][::-1]
        for shard in range(2):
            with tarfile.open(root / f'data-{split}-{shard:04}.tar', 'w') as tar:
                for label, path in samples[shard::2]:
                    for ending, data in (('jpg', path.read_bytes()), ('cls', b'%d' % label)):
                        member = tarfile.TarInfo(f'{label}_{path.stem}.{ending}')
                        member.size = len(data)
                        tar.addfile(member, io.BytesIO(data))
    return root


def test_the_pack_is_the_same_for_any_workers_and_the_source_is_untouched(source, pack, tmp_path):
    before, shares = files_of(source), []
    make_pack(source, tmp_path / 'pack', 112, 2, lambda share, images: shares.append(share))
    assert files_of(tmp_path / 'pack') == files_of(pack) and files_of(source) == before
    assert shares == sorted(shares) and (shares[0], shares[-1]) == (0, 1)
    assert sorted(files_of(pack)) == [
        'mmet-pack.json',
        *(f'train.{name}' for name in ('copies-128', 'copies-80', 'index', 'originals')),
        *(f'val.{name}' for name in ('index', 'originals')),
    ]


@pytest.mark.usefixtures('saves_often')
@pytest.mark.parametrize('archives', [False, True])
def test_packing_goes_on_from_any_point_to_the_same_bytes(archives, source, tmp_path):
    root = write_shards(source, tmp_path / 'shards') if archives else source
    make_pack(root, tmp_path / 'whole', 112, 1)
    for count in (0, 2, 7, 9, 11, 14, 18):
        pack_up_to(count, root, tmp_path / 'pack')
        with pytest.raises(PackError, match='unfinished.*mmet pack .* --final-size 112'):
            PackedDataset(tmp_path / 'pack')
        for path in (tmp_path / 'pack').glob('*.*-*'):  # What a kill leaves half written.
            path.write_bytes(path.read_bytes() + b'torn')
    seen = []
    make_pack(root, tmp_path / 'pack', 112, 1, lambda share, images: seen.append(images))
    assert seen[0] > 14 and files_of(tmp_path / 'pack') == files_of(tmp_path / 'whole')


def test_packing_goes_on_after_a_stop_while_it_writes_the_indexes(source, pack, tmp_path, monkeypatch):
    write_index = storing.write_index
    with monkeypatch.context() as patch, pytest.raises(Stop):
        patch.setattr(storing, 'write_index', lambda *args: write_index(*args) or stop_after(0)(0, 0))
        make_pack(source, tmp_path / 'pack', 112, 1)
    make_pack(source, tmp_path / 'pack', 112, 1)
    assert files_of(tmp_path / 'pack') == files_of(pack)


@pytest.mark.usefixtures('saves_often')
def test_a_kill_leaves_no_workers_and_no_lock(source, pack, tmp_path):
    context = multiprocessing.get_context('fork')
    waiting = context.Event()

    def wait(share, images):
        if images == 14:
            waiting.set()
            time.sleep(60)

    process = context.Process(target=make_pack, args=(source, tmp_path / 'pack', 112, 2, wait))
    process.start()
    try:
        assert waiting.wait(60)
        workers = psutil.Process(process.pid).children()
        with pytest.raises(SetupError, match='Another `mmet pack`'):
            make_pack(source, tmp_path / 'pack', 112, 1)
    finally:
        os.kill(process.pid, signal.SIGKILL)
        process.join()
    make_pack(source, tmp_path / 'pack', 112, 1)
    assert files_of(tmp_path / 'pack') == files_of(pack)
    _, alive = psutil.wait_procs(workers, 5)
    assert len(workers) == 2 and all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)


def test_shards_give_the_order_and_labels_of_class_folders(source, pack, tmp_path):
    make_pack(write_shards(source, tmp_path / 'shards'), tmp_path / 'pack', 112, 1)
    for split in ('train', 'val'):
        folder, packed = both(source, tmp_path / 'pack', split=split)
        assert packed.get_gt_labels().tolist() == folder.get_gt_labels().tolist()
        for index in range(len(folder)):
            with open(folder.get_data_info(index)['img_path'], 'rb') as file:
                assert PackedImage(packed.get_data_info(index)['img_path']).original() == file.read()


@pytest.mark.parametrize(('side', 'quality'), [(8, 75), (64, 75), (100, 30), (150, 75), (200, 5), (400, 20)])
def test_a_pack_takes_at_most_half_as_much_again(side, quality, tmp_path):
    (tmp_path / 'photos/train/all').mkdir(parents=True)
    for seed in range(16):
        Image.fromarray(picture(side, side, seed)).save(tmp_path / f'photos/train/all/{seed}.jpg', quality=quality)
    make_pack(tmp_path / 'photos', tmp_path / 'pack', 112, 1)
    source_bytes, pack_bytes = (sum(map(len, files_of(tmp_path / name).values())) for name in ('photos', 'pack'))
    assert source_bytes < pack_bytes <= 1.5 * source_bytes


def test_scarce_room_goes_to_the_small_copies_and_evenly_to_the_classes(tmp_path):
    for seed, (split, name, number) in enumerate(itertools.product(('train', 'val'), 'ab', range(30))):
        (tmp_path / 'photos' / split / name).mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture(150, 150, seed)).save(tmp_path / f'photos/{split}/{name}/{number}.jpg', quality=85)
    make_pack(tmp_path / 'photos', tmp_path / 'pack', 112, 1)
    rows = PackedSplit(tmp_path / 'pack', 'train').rows
    small, large = (np.count_nonzero(rows[f'{side}.size'].reshape(2, 30), axis=1) for side in (80, 128))
    assert small.sum() >= 57 and 10 < large.sum() < 50 and abs(large[0] - large[1]) <= 4


def test_memory_does_not_hold_the_images(tmp_path):
    def peak(count):
        root = tmp_path / f'photos{count}'
        (root / 'train/all').mkdir(parents=True)
        for number in range(count):
            Image.fromarray(np.full((60, 600, 3), number, np.uint8)).save(root / f'train/all/{number}.bmp')
        tracemalloc.start()
        try:
            make_pack(root, tmp_path / f'pack{count}', 112, 2)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(250) < peak(50) + 5e6  # The 200 more images have 22 MB.


def test_unlabelled_images_can_be_packed(tmp_path):
    source = write_photos(tmp_path / 'photos', splits=['train'], classes=['.'])
    make_pack(source, tmp_path / 'pack', 112, 1)
    folder, packed = both(source, tmp_path / 'pack', split='train', with_label=False)
    assert listing(packed) == listing(folder)
    with pytest.raises(SetupError, match='no labels'):
        PackedDataset(tmp_path / 'pack')


def test_a_wrong_place_is_refused_and_nothing_is_written(source, pack, tmp_path):
    (tmp_path / 'linked').mkdir()
    (tmp_path / 'linked/train').symlink_to(source / 'train')
    (tmp_path / 'used').mkdir()
    (tmp_path / 'used/thesis.txt').write_text('mine')
    before = [files_of(folder) for folder in (source, pack, tmp_path / 'used')]
    for arguments, cause in [
        ((source, source), 'lies in the source'),
        ((source, source / 'packed'), 'lies in the source'),
        ((source, tmp_path / 'linked/train/packed'), 'lies in the source'),
        ((tmp_path / 'linked', source / 'train/packed'), 'lies in the source'),
        ((source, tmp_path / 'used'), 'not a pack'),
        ((source, tmp_path / 'used/thesis.txt'), 'not a pack'),
        ((source, tmp_path / 'used/thesis.txt/pack'), 'Cannot write'),
        ((pack, tmp_path / 'new'), 'a pack already'),
        ((tmp_path / 'nothing', tmp_path / 'new'), 'nothing'),
        ((source, tmp_path / 'new', 0), 'final_size'),
        ((source, pack, 224), '--final-size 112'),
        ((tmp_path / 'linked', pack, 112), 'other data'),
    ]:
        with pytest.raises(SetupError, match=cause):
            make_pack(*arguments)
    make_pack(source, pack, 112)
    assert [files_of(folder) for folder in (source, pack, tmp_path / 'used')] == before
    assert not (tmp_path / 'new').exists()


@pytest.mark.usefixtures('saves_often')
def test_a_changed_source_or_damaged_draft_is_not_gone_on_with(source, tmp_path):
    root = shutil.copytree(source, tmp_path / 'photos')
    pack_up_to(14, root, tmp_path / 'pack')
    flip_bit(tmp_path / 'pack/train.draft-rows', 0)
    with pytest.raises(PackError, match='train.draft-rows'):
        make_pack(root, tmp_path / 'pack', 112, 1)
    (root / 'train/cat/0.jpg').unlink()
    with pytest.raises(SetupError, match='has changed'):
        make_pack(root, tmp_path / 'pack', 112, 1)


@pytest.mark.usefixtures('saves_often')
def test_the_disk_is_checked_first_and_a_full_one_loses_nothing(source, pack, tmp_path, monkeypatch):
    def fill(share, images):
        if images == 14:
            raise OSError(errno.ENOSPC, 'No space left on device')

    with monkeypatch.context() as patch, pytest.raises(SetupError, match='needs up to .* free'):
        patch.setattr(
            shutil, 'disk_usage', lambda path: SimpleNamespace(free=sum(map(len, files_of(pack).values())) - 1)
        )
        make_pack(source, tmp_path / 'pack', 112, 1)
    assert not (tmp_path / 'pack').exists()
    with pytest.raises(SetupError, match='No space left.*goes on'):
        make_pack(source, tmp_path / 'pack', 112, 1, fill)
    make_pack(source, tmp_path / 'pack', 112, 1)
    assert files_of(tmp_path / 'pack') == files_of(pack)


@pytest.mark.usefixtures('saves_often')
def test_a_source_that_goes_away_is_not_packed_as_unreadable(source, tmp_path, monkeypatch):
    monkeypatch.setattr(packing, '_MOST_UNOPENED', 4)
    root = shutil.copytree(source, tmp_path / 'photos')
    with pytest.raises(SetupError, match='mounted'):
        make_pack(root, tmp_path / 'pack', 112, 1, lambda share, images: images == 12 and root.rename(tmp_path / 'off'))
    (tmp_path / 'off').rename(root)
    assert make_pack(root, tmp_path / 'pack', 112, 1).splits['train'].unreadable == 0


def test_the_command_shows_progress_lists_unreadable_files_and_verifies(tmp_path, capsys):
    source, out = write_photos(tmp_path / 'photos'), tmp_path / 'pack'
    (source / 'train/dog/page.jpg').write_text('<html>404</html>')
    (source / 'val/cat/empty.png').touch()
    assert main(['pack', str(source), str(out), '--final-size', '112', '--workers', '1']) == 0
    printed = capsys.readouterr().out
    assert is_pack(out) and 'ETA' in printed and 'copies at 80: 9 images' in printed and '--data-root' in printed
    for text in (printed, (out / 'unreadable.txt').read_text()):
        assert 'train/dog/page.jpg' in text and 'val/cat/empty.png' in text
    (out / 'unreadable.txt').unlink()
    assert verify_pack(str(out)).finished and main(['pack', '--verify', str(out)]) == 0
    flip_bit(out / 'val.originals', 1000)
    assert main(['pack', '--verify', str(out)]) == 1 and 'val.originals' in capsys.readouterr().err
    assert main(['pack', str(source)]) == 1
