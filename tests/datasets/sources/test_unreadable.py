import pytest
from torch.utils.data import DataLoader

from mmet.datasets.sources import FolderDataset, unreadable
from mmet.errors import SetupError, UnreadableImageError
from tests.datasets.sources.trees import write_classes

LOADERS = [
    dict(type='LoadImage'),
    dict(type='LoadResizedCrop', scale=4),
    dict(type='LoadImageFromFile'),
    dict(type='LoadImageFromFile', imdecode_backend='pillow'),
]


@pytest.fixture
def root(tmp_path):
    write_classes(tmp_path, ('cat', 'dog'), count=10)
    for split in ('train', 'val'):
        (tmp_path / split / 'cat/0.png').write_bytes(b'')
        (tmp_path / split / 'cat/1.png').write_bytes(b'<html>Not found</html>')
    return tmp_path


def served(dataset, workers=0):
    loader = DataLoader(dataset, batch_size=None, num_workers=workers, collate_fn=dict)
    return [(sample['img_path'], sample['gt_label']) for sample in loader]


@pytest.mark.parametrize('loader', LOADERS)
def test_training_replaces_and_reports_each_file_once(root, loader, monkeypatch):
    logged = []
    monkeypatch.setattr(unreadable, 'print_log', lambda text, *_: logged.append(text))
    dataset = FolderDataset(root, 'train', pipeline=[loader])
    samples = served(dataset)
    assert served(dataset) == samples
    assert len(samples) == 20
    assert all(('dog' in path.split('/')) == label for path, label in samples)
    assert len(logged) == 2
    for name, message in zip(('train/cat/0.png', 'train/cat/1.png'), logged):
        assert name in message
        assert not any(path.endswith(name) for path, _ in samples)


def test_replacement_ignores_the_workers_and_what_came_before(root):
    def build():
        return FolderDataset(root, 'train', pipeline=LOADERS[:1])

    samples = served(build())
    assert served(build(), workers=2) == samples
    assert build()[1]['img_path'] == samples[1][0]


def test_the_limit_counts_across_workers(root):
    # Each worker meets one of the two bad files, and one is allowed.
    dataset = FolderDataset(root, 'train', pipeline=LOADERS[:1], max_unreadable=0.05)
    with pytest.raises(SetupError, match='2 of the 20 training images are unreadable, and at most 1 may be'):
        served(dataset, workers=2)


@pytest.mark.parametrize('loader', LOADERS)
@pytest.mark.parametrize('arguments', [dict(split='val'), dict(split='train', test_mode=True)])
def test_validation_stops(root, loader, arguments):
    with pytest.raises(UnreadableImageError, match='cat/1.png'):
        FolderDataset(root, pipeline=[loader], **arguments)[1]


def test_an_error_after_loading_is_not_hidden(root):
    def faulty(results):
        raise AssertionError('a fault in a transform')

    with pytest.raises(AssertionError, match='a fault in a transform'):
        FolderDataset(root, 'train', pipeline=[dict(type='LoadImageFromFile'), faulty])[5]


@pytest.mark.parametrize('count, limit', [(20, 2), (500, 10), (1_281_167, 12_811)])
def test_default_limit(count, limit):
    assert unreadable.UnreadableFiles(count).limit == limit
