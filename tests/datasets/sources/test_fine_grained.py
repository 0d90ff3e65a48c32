import numpy as np
import pytest
from scipy.io import savemat

from mmet.datasets.sources import NABirds, StanfordDogs
from mmet.errors import SetupError
from tests.datasets.sources.trees import rows, write_images


@pytest.fixture
def birds(tmp_path):
    root = write_images(tmp_path / 'nabirds/images', '1010/a.jpg', '0295/b.jpg', '1010/c.jpg').parent
    (root / 'images.txt').write_text('aa-1 1010/a.jpg\nbb-2 0295/b.jpg\ncc-3 1010/c.jpg\n')
    (root / 'image_class_labels.txt').write_text('cc-3 1010\naa-1 1010\nbb-2 295\n')
    (root / 'train_test_split.txt').write_text('bb-2 1\ncc-3 0\naa-1 1\n')
    (root / 'classes.txt').write_text('0 Birds\n295 Common Eider (Adult male)\n1010 Dark-eyed Junco\n')
    return root


def test_nabirds_numbers_the_leaves_alike_in_both_splits(birds):
    train, test = NABirds(birds, 'train'), NABirds(birds.parent, 'test', pipeline=[dict(type='LoadImage')])
    assert (rows(train), rows(test)) == ([('1010/a.jpg', 1), ('0295/b.jpg', 0)], [('1010/c.jpg', 1)])
    assert train.CLASSES == test.CLASSES == ('Common Eider (Adult male)', 'Dark-eyed Junco')
    assert test[0]['img'].shape == (8, 8, 3)


def test_nabirds_with_a_cut_table(birds):
    (birds / 'train_test_split.txt').write_text('aa-1 1\n')
    with pytest.raises(SetupError, match="train_test_split.txt has no line for 'bb-2'"):
        NABirds(birds)


def test_stanford_dogs(tmp_path):
    train = [('n02085620-Chihuahua/1.jpg', 0), ('n02086240-Shih-Tzu/1.jpg', 1)]
    test = [('n02086240-Shih-Tzu/2.jpg', 1)]
    for split, listed in dict(train=train, test=test).items():
        write_images(tmp_path / 'Images', *(path for path, _ in listed))
        files = np.array([[path] for path, _ in listed], object)
        labels = np.array([[label + 1] for _, label in listed], np.uint8)
        savemat(tmp_path / f'{split}_list.mat', dict(file_list=files, labels=labels), do_compression=True)
    assert (rows(StanfordDogs(tmp_path, 'train')), rows(StanfordDogs(tmp_path, 'test'))) == (train, test)
    assert StanfordDogs(tmp_path, 'test').CLASSES == ('Chihuahua', 'Shih-Tzu')
    (tmp_path / 'test_list.mat').write_bytes(b'')
    with pytest.raises(SetupError, match='test_list.mat is not a list of Stanford Dogs'):
        StanfordDogs(tmp_path, 'test')


@pytest.mark.parametrize('reader, needed', [(NABirds, 'images.txt'), (StanfordDogs, 'train_list.mat')])
def test_wrong_folder_or_split(tmp_path, reader, needed):
    with pytest.raises(SetupError, match=f'needs .*{needed}, which does not exist'):
        reader(tmp_path)
    with pytest.raises(SetupError, match="'train' and 'test', not 'val'"):
        reader(tmp_path, 'val')
