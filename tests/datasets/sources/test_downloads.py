import shlex
from pathlib import Path

import pytest

from mmet.datasets.sources import FolderDataset
from mmet.datasets.sources.layout import inspect
from mmet.errors import SetupError
from tests.datasets.sources import downloads
from tests.datasets.sources.downloads import ARCHIVES, IDS, IN_PLACE, KIT, TRAIN, VAL, WORDS, flat, in_classes, write


def samples(root, split):
    dataset = FolderDataset(root, split)
    assert dataset.metainfo['classes'] == tuple(IDS)
    return [(Path(info['img_path']).read_bytes(), info['gt_label']) for info in dataset]


def expected(images):
    return [(data, IDS.index(id)) for _, id, data in sorted(images, key=lambda image: (image[1], image[0]))]


@pytest.mark.parametrize('layout', IN_PLACE)
def test_every_layout_gives_the_samples_of_class_folders(tmp_path, layout):
    write(tmp_path, IN_PLACE[layout]())
    assert inspect(tmp_path).kind == 'splits'
    assert samples(tmp_path, 'train') == expected(TRAIN)
    assert sorted(samples(tmp_path, 'val')) == sorted(expected(VAL))
    assert layout == 'half sorted' or samples(tmp_path, 'val') == expected(VAL)


@pytest.mark.parametrize('inner', ['ILSVRC', 'ILSVRC/Data/CLS-LOC/'])
def test_kaggle_from_any_of_its_folders(tmp_path, inner):
    assert samples(f'{write(tmp_path, downloads.kaggle())}/{inner}', 'val') == expected(VAL)


def test_validation_images_alone_take_all_the_classes_of_the_kit(tmp_path):
    write(tmp_path, {**flat('val/', VAL[:1]), **downloads.kit(VAL[:1])})
    assert samples(tmp_path, 'val') == [(VAL[0][2], 3)]


@pytest.mark.parametrize('layout', ['kaggle', 'tiny', 'unpacked', 'unpacked with a packed kit'])
def test_the_words_come_from_the_download(tmp_path, layout, logged):
    dataset = FolderDataset(write(tmp_path, IN_PLACE[layout]()), 'train')
    assert dataset.metainfo['class_words'] == tuple(WORDS.values())
    assert len(logged) == 1 and '4 classes (n01440764 tench, n02085620 Chihuahua' in logged[0]


def test_bare_ids_get_words_and_other_names_do_not(tmp_path):
    write(tmp_path, {**downloads.folders(), 'pets/train/cat/1.jpg': b'', 'pets/words.txt': b'\xff'})
    assert FolderDataset(tmp_path, 'val').metainfo['class_words'][3] == 'banana'
    assert 'class_words' not in FolderDataset(tmp_path / 'pets', 'train').metainfo


def test_tiny_imagenet(shared):
    root = shared / 'data/tiny_imagenet_20'
    truth = dict(line.split('\t')[:2] for line in (root / 'val/val_annotations.txt').read_text().splitlines())
    train, val = FolderDataset(root, 'train'), FolderDataset(root, 'val')
    assert (len(train), list(val.CLASSES)) == (10_000, sorted((root / 'wnids.txt').read_text().split()))
    assert {Path(info['img_path']).name: val.CLASSES[info['gt_label']] for info in val} == truth
    assert val.metainfo['class_words'][1] == 'snail'


@pytest.mark.parametrize(
    'save',
    [
        lambda text: text.replace('\n', '\r\n').encode('utf-8-sig'),
        lambda text: text.replace(',', ';').encode('utf-16'),
        lambda text: ('Solutions\n\n"' + text.replace(',', '","').replace('\n', '"\n"')[:-1] + ',\n').encode(),
        lambda text: text.partition('\n')[2].replace(',', '.JPEG\t').encode(),
        lambda text: ''.join(
            f'{n},{",".join(row.split(",")[::-1])}\n' for n, row in enumerate(text.splitlines())
        ).encode(),
    ],
)
def test_kaggles_table_as_a_spreadsheet_saves_it(tmp_path, save):
    files = downloads.kaggle()
    write(tmp_path, {**files, 'LOC_val_solution.csv': save(files['LOC_val_solution.csv'])})
    assert samples(tmp_path, 'val') == expected(VAL)


TRUTH = f'{KIT}/data/ILSVRC2012_validation_ground_truth.txt'


@pytest.mark.parametrize(
    'files, message',
    [
        (downloads.kit(VAL[:-1]), f"{KIT} does not match .*val: it has 8 labels, and none for '.*09.JPEG'"),
        (downloads.packed_kit(VAL * 2), f'{KIT}.tar.gz does not match .*val: it has 18 labels for 9 images'),
        (downloads.kit(ids=[*IDS[:3], 'n09999999']), f"{KIT} does not match .*train: .*'n09999999'"),
        ({**downloads.kit(), 'train/n00000001/1.jpg': b''}, f"{KIT} does not match .*train: .*'n00000001'"),
        ({**downloads.kit(), TRUTH: '1\n5\n'}, f"truth.txt in .*{KIT}, line 2: '5' is not the id of a class"),
        ({**downloads.kit(), f'{KIT}/data/meta.mat': 'junk'}, f'meta.mat in .*{KIT} is not that of'),
        ({TRUTH: '1\n'}, f'{KIT} lacks data/meta.mat'),
        ({name: data[:-30] for name, data in downloads.packed_kit().items()}, f'{KIT}.tar.gz is truncated'),
        ({'LOC_val_solution.csv': 'a,n01440764\nb\n'}, 'solution.csv, line 2: expected an image and a WordNet id'),
        ({'LOC_val_solution.csv': 'a,n01440764\na,n02085620\n'}, "line 2: an earlier line gives 'a' another class"),
        ({}, f'put {KIT}.tar.gz or LOC_val_solution.csv in'),
    ],
)
def test_labels_that_do_not_fit_are_named(tmp_path, files, message):
    write(tmp_path, {**in_classes('train', TRAIN), **flat('val/'), **files})
    with pytest.raises(SetupError, match=message):
        FolderDataset(tmp_path, 'val')


@pytest.mark.parametrize('layout', ARCHIVES)
def test_archives_get_the_command_to_run(tmp_path, layout):
    root = write(tmp_path / "my $data; it's", ARCHIVES[layout]())
    assert inspect(root).kind == 'archives'
    with pytest.raises(SetupError) as error:
        FolderDataset(root, 'val' if layout == 'val in its tar' else 'train')
    assert shlex.split(str(error.value).splitlines()[1]) == ['mmet', 'pack', str(root), f'{root}_pack']


def test_other_roots(tmp_path):
    write(tmp_path, {'cifar/cifar.tar.gz': downloads.tar({'data_batch_1': b'1'}, 'w:gz'), **in_classes('a/b', VAL)})
    assert [inspect(tmp_path / name).kind for name in ('cifar', 'absent', 'a', 'a/b')] == [None] * 3 + ['classes']
    with pytest.raises(SetupError, match='pass --data-root .*a/b$'):
        FolderDataset(tmp_path / 'a', 'train', val_split=0.2)
