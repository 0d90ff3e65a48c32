import random
import shutil
import unicodedata
from collections import Counter

import pytest

from mmet.datasets.sources import FolderDataset
from mmet.datasets.sources.duplicates import file_keys
from mmet.datasets.sources.holdout import place_of
from mmet.errors import SetupError
from tests.datasets.sources.downloads import write
from tests.datasets.sources.trees import rows


def files(counts, name='IMG_{:04}.jpg'.format):
    paths = [f'{label}/{name(number)}' for label, count in counts.items() for number in range(count)]
    return {path: path for path in paths}


def sides(root, share=0.2, **kwargs):
    return [dict(rows(FolderDataset(root, split, val_split=share, **kwargs))) for split in ('train', 'val')]


@pytest.mark.parametrize('share', [0.1, 0.2, 0.5])
def test_each_class_gives_its_share(tmp_path, share):
    counts = {'ant': 20, 'cat': 50, 'dog': 130}
    train, val = sides(write(tmp_path, files(counts)), share)
    assert sorted([*train, *val]) == sorted(files(counts))
    assert all(list(counts)[label] == path[:3] for path, label in {**train, **val}.items())
    assert all(abs(Counter(val.values())[label] - share * count) <= 2 for label, count in enumerate(counts.values()))


def test_names_without_numbers_give_the_share_on_average():
    draw = random.Random(0)
    names = [f'cat/{"".join(draw.choices("abcdefgh", k=9))}.jpg' for _ in range(5000)]
    assert sum(place_of(name) < 0.2 for name in names) == pytest.approx(1000, abs=90)


def test_a_paths_place_never_changes():
    assert [round(place_of(path), 6) for path in ('cat/IMG_0012.jpg', 'café/a.png')] == [0.986635, 0.422627]
    assert place_of(unicodedata.normalize('NFD', 'café/a.png')) == place_of('café/a.png')


def test_a_side_depends_on_the_path_alone(tmp_path):
    first = files({'cat': 30, 'dog': 30})
    train, val = sides(write(tmp_path / 'photos', first))
    moved = write(tmp_path / 'elsewhere/train', {**files({'ant': 9, 'cat': 70}), **first, 'dog/new.jpg': 'new'})
    (moved / 'dog/IMG_0003.jpg').write_text('retouched')
    later_train, later_val = sides(moved.parent)
    assert train.keys() <= later_train.keys() and val.keys() <= later_val.keys()
    write(tmp_path, {'list.txt': ''.join(f'{path} {path[:3]}\n' for path in reversed(first))})
    assert sides(tmp_path, data_prefix='photos', ann_file='list.txt') == [train, val]


def test_copies_go_with_their_original(tmp_path):
    originals = files({'cat': 30, 'dog': 30})
    before = sides(write(tmp_path, originals))
    for path in originals:
        shutil.copy(tmp_path / path, tmp_path / f'cat/Copy of {path.replace("/", "_")}')
    for paths, side in zip(before, sides(tmp_path)):
        assert sorted((tmp_path / path).read_text() for path in side) == sorted([*paths] * 2)


def test_only_the_same_bytes_give_the_same_key(tmp_path):
    blank = bytes(20_000)
    contents = [blank, b'1' + blank[1:], blank[1:] + b'1', blank + b'\0', blank, b'a', b'a']
    write(tmp_path, {str(number): content for number, content in enumerate(contents)})
    keys = file_keys(lambda row: str(tmp_path / str(row)), len(contents) + 2).tolist()  # Two are missing.
    assert [keys.index(key) for key in keys] == [0, 1, 2, 3, 0, 5, 5, 7, 8]


@pytest.mark.parametrize('share', [0.01, 0.2, 0.99])
def test_small_classes_are_on_both_sides_if_they_can_be(tmp_path, share, logged):
    write(tmp_path, {**files({'ant': 1, 'cat': 2, 'dog': 3}), 'elk/1.jpg': 'same', 'elk/2.jpg': 'same'})
    train, val = sides(tmp_path, share)
    assert (set(train.values()), set(val.values()), len(train) + len(val)) == ({0, 1, 2, 3}, {1, 2}, 8)
    assert sum("'ant'" in line and 'too few images' in line for line in logged) == 1


def test_nothing_to_hold_out(tmp_path):
    with pytest.raises(SetupError, match='no class has two different images'):
        sides(write(tmp_path, files({'cat': 1, 'dog': 1})))


def test_indices_count_within_a_side(tmp_path):
    whole = sides(write(tmp_path, files({'cat': 20, 'dog': 20})))
    assert sides(tmp_path, indices=3) == [dict(list(side.items())[:3]) for side in whole]


def test_a_val_folder_goes_unused_with_a_warning(tmp_path, logged):
    write(tmp_path, files({'train/cat': 10, 'train/dog': 10, 'val/cat': 30}))
    assert sum(map(len, sides(tmp_path))) == 20
    assert any('val goes unused' in line for line in logged)


@pytest.mark.parametrize('share', [0, 1, 20, -0.2, '20%', True, float('nan')])
def test_a_share_is_between_0_and_1(tmp_path, share):
    with pytest.raises(SetupError, match='--val-split .* between 0 and 1'):
        FolderDataset(tmp_path, 'train', val_split=share)


@pytest.mark.parametrize('folder, split', [('', 'train'), ('', 'val'), ('train', 'val')])
def test_the_error_without_it_names_the_flag(tmp_path, folder, split):
    write(tmp_path / folder, files({'cat': 2, 'dog': 2}))
    with pytest.raises(SetupError, match='pass --val-split 0.2'):
        FolderDataset(tmp_path, split)


def test_a_class_may_be_called_train(tmp_path):
    write(tmp_path, files({'test tube': 10, 'train': 10}))
    assert [set(side.values()) for side in sides(tmp_path)] == [{0, 1}] * 2
    with pytest.raises(SetupError, match='pass --val-split 0.2'):
        FolderDataset(tmp_path, 'train')


@pytest.mark.parametrize('splits', [('val', 'test'), ('seg_train', 'seg_test')])
def test_splits_are_never_taken_for_classes(tmp_path, splits):
    with pytest.raises(SetupError, match='train does not exist'):
        sides(write(tmp_path, files({f'{split}/cat': 5 for split in splits})))


VARIANTS = {
    'roboflow': lambda n, k: f'IMG_{n}_jpg.rf.{random.Random(n * 9 + k).getrandbits(128):032x}.jpg',
    'augmentor': lambda n, k: f'a_original_IMG_{n}.jpg_{k:08}-aaaa-4bbb-8ccc-{n:012}.jpg',
    'by hand': lambda n, k: f'IMG_{n}{["", "_flip", "_rot90_aug2"][k]}.jpg',
}


@pytest.mark.parametrize('tool', VARIANTS)
def test_variants_take_the_side_of_their_photograph_on_request(tmp_path, tool, logged):
    photos = files({'cat': 20, 'dog': 20}, 'IMG_{}.jpg'.format)
    held = set(sides(write(tmp_path / 'photos', photos))[1])
    made = {
        f'{of}/{VARIANTS[tool](n, k)}': f'{of}/IMG_{n}.jpg'
        for of in ('cat', 'dog')
        for n in range(20)
        for k in range(3)
    }
    root = write(tmp_path / 'made', {path: path for path in made})
    assert set(sides(root, keep_variants=True)[1]) == {path for path, photo in made.items() if photo in held}
    assert any(f'variants of {len(held)} photographs' in line for line in logged)
    assert set(sides(root)[1]) == {path for path in made if place_of(path) < 0.2}
    assert any('have a variant in training' in line for line in logged)


def test_a_mark_that_a_whole_class_has_is_no_photograph(tmp_path):
    root = write(tmp_path, files({'cat': 30, 'dog': 30}, 'cam1_aug_{}.jpg'.format))
    assert sides(root, keep_variants=True) == sides(root)
