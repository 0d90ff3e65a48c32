import io
import pickle
import random
import tarfile
import tracemalloc

import numpy as np
import pytest

from mmet.datasets.sources.index import IndexBuilder, folder_order
from mmet.datasets.sources.streams import open_source
from mmet.errors import SetupError, UnreadableImageError
from tests.datasets.sources import downloads
from tests.datasets.sources.downloads import ARCHIVES, IDS, IN_PLACE, KIT, TRAIN, VAL, WORDS, tar, write

LAYOUTS = {**IN_PLACE, **ARCHIVES}


def read(root):
    """Return the classes, and each split's bytes and labels in the order of class folders."""
    source = open_source(root)
    records = {name: list(stream.read()) for name, stream in source.splits.items()}
    found = open_source(root).classes(record.tag for split in records.values() for record in split)
    splits = {}
    for name, split in records.items():
        builder = IndexBuilder()
        for record in split:
            builder.add(record.name, record.tag)
        index = builder.build()
        order = folder_order(index, np.array([found.labels[tag.text] for tag in index.tags]))
        splits[name] = [(split[row].read(), found.labels[split[row].tag]) for row in order]
    return found, splits


def expected(images):
    return [(data, IDS.index(id)) for _, id, data in sorted(images, key=lambda image: (image[1], image[0]))]


@pytest.mark.parametrize('layout', [name for name in LAYOUTS if name != 'half sorted'])
def test_every_layout_gives_the_samples_of_class_folders(tmp_path, layout):
    before = sorted(write(tmp_path, LAYOUTS[layout]()).rglob('*'))
    found, splits = read(tmp_path)
    assert splits == {'train': expected(TRAIN), 'val': expected(VAL)}
    assert (found.names, found.words[3]) == (tuple(IDS), 'banana')
    assert sorted(tmp_path.rglob('*')) == before


@pytest.mark.parametrize('layout', ['tiny', *ARCHIVES])
def test_reading_goes_on_after_any_record(tmp_path, layout):
    for name, stream in open_source(write(tmp_path, LAYOUTS[layout]())).splits.items():
        records = list(stream.read())
        again = open_source(tmp_path).splits[name]
        for done, record in enumerate(records, 1):
            rest = [(r.name, r.tag, r.after, r.read()) for r in again.read(record.after)]
            assert rest == [(r.name, r.tag, r.after, r.read()) for r in records[done:]]
        progress = [record.progress for record in pickle.loads(pickle.dumps(records))]
        assert progress == sorted(progress) and 0 < progress[-1] <= 1
        assert stream.count in (None, len(records))


def test_one_tar_and_a_folder_of_classes_are_training_images(tmp_path):
    write(tmp_path, {'all.tgz': tar(downloads.class_tars('top/'), 'w:gz'), **downloads.in_classes('photos', TRAIN)})
    assert read(tmp_path / 'all.tgz')[1] == read(tmp_path / 'photos')[1] == {'train': expected(TRAIN)}


def test_images_without_labels(tmp_path):
    source = open_source(write(tmp_path, downloads.flat('train/')))
    tags = [record.tag for record in source.splits['train'].read()]
    assert (tags, source.classes(tags).names) == ([''] * len(VAL), ())


@pytest.mark.parametrize('names, classes', [(list('dcba'), tuple('dcba')), (None, tuple('0123'))])
def test_shards_without_ids_keep_their_own_classes(tmp_path, names, classes):
    found, splits = read(write(tmp_path, downloads.parquet(names, paths=False)))
    assert (found.names, found.words, sorted(splits['train'])) == (classes, (), sorted(expected(TRAIN)))


def test_parquets_names_are_the_words(tmp_path):
    assert read(write(tmp_path, downloads.parquet()))[0].words == tuple(WORDS.values())


@pytest.mark.parametrize('layout', ['folders', 'originals'])
def test_the_fingerprint_follows_the_data(tmp_path, layout):
    before = open_source(write(tmp_path, LAYOUTS[layout]())).fingerprint
    assert open_source(tmp_path).fingerprint == before
    write(tmp_path, downloads.in_classes('train', VAL[:1]) if layout == 'folders' else downloads.packed_kit(VAL[::-1]))
    assert open_source(tmp_path).fingerprint != before


def test_names_stay_inside_and_links_are_not_followed(tmp_path):
    inner = io.BytesIO(tar({'../../out.jpg': b'1', '/abs/2.jpg': b'2', '._3.jpg': b'3', 'notes.txt': b'4'}))
    with tarfile.open(fileobj=inner, mode='a') as archive:
        link = tarfile.TarInfo('link.jpg')
        link.type, link.linkname = tarfile.SYMTYPE, '/abs/2.jpg'
        archive.addfile(link)
    source = open_source(write(tmp_path, {'all.tar': tar({'../n1.tar': inner.getvalue(), 'n0.tar': tar({})})}))
    records = list(source.splits['train'].read())
    assert [record.name for record in records] == ['n1/out.jpg', 'n1/abs/2.jpg', 'n1/link.jpg', 'n0/n0.tar']
    assert source.classes(['n0', 'n1']).labels == {'n0': 0, 'n1': 1}
    for record, fault in zip(records[2:], ['link.jpg in n1.tar in .*all.tar: it is a link', 'holds no images']):
        with pytest.raises(UnreadableImageError, match=fault):
            record.read()


@pytest.mark.parametrize(
    'layout, name',
    [
        ('parquet', 'data/train-00000-of-00003.parquet'),
        ('parquet', 'data/train-00002-of-00003.parquet'),
        ('webdataset', 'imagenet1k-train-0002.tar'),
        ('webdataset', 'imagenet1k-validation-00.tar'),
        ('webdataset with no info', 'imagenet1k-train-0000.tar'),
        ('webdataset with no info', 'imagenet1k-train-0001.tar'),
        ('originals', f'{KIT}.tar.gz'),
    ],
)
def test_a_missing_file_is_named_before_reading(tmp_path, layout, name):
    (write(tmp_path, LAYOUTS[layout]()) / name).unlink()
    with pytest.raises(SetupError, match=name.removeprefix('data/')):
        open_source(tmp_path)


@pytest.mark.parametrize(
    'layout, name',
    [
        ('originals', 'ILSVRC2012_img_train.tar'),
        ('originals', 'ILSVRC2012_img_val.tar'),
        ('class tars', f'train/{IDS[1]}.tar'),
        ('gzipped 22k', 'winter21_whole.tar.gz'),
        ('parquet', 'data/train-00001-of-00003.parquet'),
        ('webdataset with no info', 'imagenet1k-train-0000.tar'),
    ],
)
def test_an_archive_that_is_cut_anywhere_is_named(tmp_path, layout, name):
    path = write(tmp_path, LAYOUTS[layout]()) / name
    whole = path.read_bytes()
    used = len(whole.rstrip(b'\0'))
    for length in [*range(0, used, 512)[:30], *random.Random(0).sample(range(used), 5), used - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(SetupError, match=f'{name} is truncated or damaged'):
            read(tmp_path)


@pytest.mark.parametrize(
    'damage',
    [lambda tars: tar(tars)[:10752].ljust(len(tar(tars)), b'\0'), lambda tars: tar({**tars, 'n1.tar': b'x' * 600})],
)
def test_an_unfinished_download_of_full_size_and_a_cut_inner_tar(tmp_path, damage):
    with pytest.raises(SetupError, match='all.tar is truncated or damaged'):
        read(write(tmp_path, {'all.tar': damage(downloads.class_tars())}))


@pytest.mark.parametrize(
    'layout, files, message',
    [
        ('originals', downloads.packed_kit(VAL[:-1]), f'{KIT}.tar.gz does not match .*img_val.tar'),
        ('originals', downloads.packed_kit(ids=[*IDS[:3], 'n09999999']), f'{KIT}.tar.gz does not match .*img_train'),
        ('originals', {'more.tar': tar(downloads.class_tars())}, 'Each of .*more.tar.* holds training images'),
        ('class tars', downloads.kit(ids=[*IDS[:3], 'n09999999']), f'{KIT} does not match'),
        ('gzipped 22k', {'val/owl/1.jpg': b''}, "val has classes that are not in .*winter21_whole.*'owl'"),
        ('webdataset', {'_info.json': '{"splits'}, '_info.json does not list splits'),
        ('webdataset', {'imagenet1k-train-0001.tar': tar({'a.jpg': b'', 'a.cls': b'1'})}, 'has 1 images, .* says 4'),
        ('webdataset', {'imagenet1k-train-0001.tar': tar({'a.jpg': b''})}, "0001.tar: the sample 'a' needs"),
        ('webdataset', {'imagenet1k-train-0001.tar': tar({'a.jpg': b'', 'a.cls': b'-1'})}, "has the label '-1'"),
        ('webdataset with no info', {'other-train-0.tar': tar({'a.cls': b'1'})}, 'different sets of shards'),
    ],
)
def test_parts_that_do_not_belong_together(tmp_path, layout, files, message):
    with pytest.raises(SetupError, match=message):
        read(write(tmp_path, {**LAYOUTS[layout](), **files}))


def test_memory_does_not_grow_with_a_tar(tmp_path):
    peaks = []
    for count in (300, 3000):
        inner = tar({f'{number}.jpg': bytes(1000) for number in range(count)})
        stream = open_source(write(tmp_path, {'all.tar.gz': tar({'n1.tar': inner}, 'w:gz')})).splits['train']
        tracemalloc.start()
        assert sum(1 for _ in stream.read()) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 200_000
