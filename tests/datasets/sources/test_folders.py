import shutil
import unicodedata

import pytest
from mmpretrain.datasets import CustomDataset, KFoldDataset

from mmet.datasets.sources import FolderDataset
from mmet.errors import SetupError
from tests.datasets.sources.trees import rows, write_classes, write_images


def test_clean_tree_equals_mmpretrains(tmp_path):
    write_images(tmp_path / 'train', 'b/2.png', 'b/10.png', 'b/sub/1.png', 'b/z.png', 'a/1.jpg', 'B/1.png')
    ours, stock = FolderDataset(tmp_path, 'train'), CustomDataset(str(tmp_path), 'train')
    assert [ours.get_data_info(i) for i in range(len(ours))] == [stock.get_data_info(i) for i in range(6)]
    assert ours.metainfo['classes'] == stock.metainfo['classes']
    assert ours.get_gt_labels().tolist() == stock.get_gt_labels().tolist()
    assert ours.get_data_info(-1) == stock.get_data_info(-1)


def test_hidden_files_and_litter_shift_no_label(tmp_path):
    litter = [
        '.ipynb_checkpoints/1.png',
        '__MACOSX/cat/1.png',
        'cat/._1.png',
        'cat/.old/1.png',
        'cat/notes.txt',
    ]
    write_images(tmp_path / 'train', 'cat/1.png', 'dog/1.png', *litter)
    assert rows(FolderDataset(tmp_path, 'train')) == [('cat/1.png', 0), ('dog/1.png', 1)]


def test_any_case_spaces_accents_and_links(tmp_path):
    write_images(tmp_path, 'Train/a cat/my 1.JPEG', 'Train/猫/deep/er/1.WebP', 'elsewhere/1.TIFF')
    (tmp_path / 'Train/linked').symlink_to(tmp_path / 'elsewhere')
    (tmp_path / 'Train/a cat/2.png').symlink_to(tmp_path / 'elsewhere/1.TIFF')
    (tmp_path / 'Train/a cat/loop').symlink_to(tmp_path)
    expected = [('a cat/2.png', 0), ('a cat/my 1.JPEG', 0), ('linked/1.TIFF', 1), ('猫/deep/er/1.WebP', 2)]
    assert rows(FolderDataset(tmp_path, 'train')) == expected


def test_a_broken_link_to_a_class_stops(tmp_path):
    write_classes(tmp_path)
    (tmp_path / 'train/ant').symlink_to(tmp_path / 'unmounted')
    with pytest.raises(SetupError, match='train/ant is a link to .*unmounted'):
        FolderDataset(tmp_path, 'train')


@pytest.mark.parametrize('where', [dict(split='val'), dict(data_prefix='validation')])
def test_val_keeps_the_labels_of_train(tmp_path, where):
    write_classes(tmp_path, ('ant', 'café', 'dog'), splits=['train'])
    decomposed = unicodedata.normalize('NFD', 'café')
    write_images(tmp_path / 'validation', f'{decomposed}/1.png', 'Dog/1.png')
    dataset = FolderDataset(tmp_path, **where)
    assert rows(dataset) == [('Dog/1.png', 2), (f'{decomposed}/1.png', 1)]
    assert dataset.metainfo['classes'] == ('ant', 'café', 'dog')


def test_a_class_only_in_val(tmp_path):
    write_images(write_classes(tmp_path), 'val/owl/1.png')
    with pytest.raises(SetupError, match=r"not in .*train: 'owl'. Add them"):
        FolderDataset(tmp_path, 'val')


def test_flat_val_needs_a_list(tmp_path):
    write_images(write_classes(tmp_path, splits=['train']), 'val/a.JPEG', 'val/b.JPEG')
    with pytest.raises(SetupError, match=r'no class folders.*write .*meta/val.txt'):
        FolderDataset(tmp_path, 'val')
    (tmp_path / 'meta').mkdir()
    (tmp_path / 'meta/val.txt').write_text('a.JPEG 2\nb.JPEG 0\n')
    assert rows(FolderDataset(tmp_path, 'val')) == [('a.JPEG', 2), ('b.JPEG', 0)]


def test_missing_and_empty_folders(tmp_path):
    with pytest.raises(SetupError, match='absent does not exist. Pass --data-root'):
        FolderDataset(tmp_path / 'absent', 'train')
    write_images(tmp_path, 'train/cat/1.heic')
    with pytest.raises(SetupError, match="val does not exist: .* holds 'train'"):
        FolderDataset(tmp_path, 'val')
    with pytest.raises(SetupError, match=r'Found no images.*1 \.heic'):
        FolderDataset(tmp_path, 'train')


def test_what_is_left_out_is_reported(tmp_path, logged):
    write_images(write_classes(tmp_path), 'val/loose.png', 'val/cat/9.heic')
    shutil.rmtree(tmp_path / 'val/dog')
    FolderDataset(tmp_path, 'val')
    assert all(part in ' '.join(logged) for part in ("'loose.png'", '1 .heic', "no images of 'dog'"))


def test_more_images_beside_the_splits_are_reported(tmp_path, logged):
    write_classes(tmp_path, splits=['train', 'val', 'test', 'extra'])
    FolderDataset(write_images(tmp_path, 'train2/1.png', 'figures/1.png'), 'train')
    assert logged[0].endswith(f"the images in '{tmp_path / 'extra'}', '{tmp_path / 'train2'}'.")


def test_classes_reorder_or_rename(tmp_path):
    write_classes(tmp_path, ('cat', 'dog'), count=1)
    (tmp_path / 'names.txt').write_text('dog\r\ncat\r\n\r\n', encoding='utf-16')
    assert rows(FolderDataset(tmp_path, 'val', classes='names.txt')) == [('cat/0.png', 1), ('dog/0.png', 0)]
    renamed = FolderDataset(tmp_path, 'val', classes=['Katze', 'Hund'])
    assert (renamed.CLASSES, renamed.get_gt_labels().tolist()) == (('Katze', 'Hund'), [0, 1])
    with pytest.raises(SetupError, match="not in `classes`: 'dog'"):
        FolderDataset(tmp_path, 'train', classes=['cat'])


def test_subsets(tmp_path):
    whole = rows(FolderDataset(write_classes(tmp_path), 'train'))
    for indices, expected in [(2, whole[:2]), (-2, whole[-2:]), ([5, 0], [whole[5], whole[0]])]:
        assert rows(FolderDataset(tmp_path, 'train', indices=indices)) == expected
    fold = KFoldDataset(dict(type='FolderDataset', data_root=tmp_path, split='train'), fold=1, num_splits=3)
    assert fold.get_gt_labels().tolist() == [0, 0, 2, 2]
    with pytest.raises(SetupError, match='`indices` goes past the 6 images'):
        FolderDataset(tmp_path, 'train', indices=[6])


def test_without_labels(tmp_path):
    write_images(tmp_path / 'train', '1.png', 'a/2.png')
    assert rows(FolderDataset(tmp_path, 'train', with_label=False)) == [('1.png', None), ('a/2.png', None)]
