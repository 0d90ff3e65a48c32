import shutil

import pytest
from PIL import Image

from mmet.cli import main
from tests.engine.checks.looks import build, look, write
from tests.engine.config.ordinary import write_config


@pytest.fixture
def root(tmp_path):
    return write(tmp_path / 'data')


@pytest.mark.parametrize('reader', ['folders', 'pack', 'stock'])
def test_copies_of_training_images_are_counted_and_named(root, tmp_path, monkeypatch, reader):
    for number in range(3):
        shutil.copy(root / f'train/a/train0-{number}.png', root / f'val/a/renamed{number}.png')
    if reader == 'pack':
        assert main(['pack', str(root), str(tmp_path / 'pack'), '--workers', '1']) == 0
    if reader == 'stock':
        monkeypatch.chdir(tmp_path)
        root.rename('old')
        runner = build(None, tmp_path / 'run', config=write_config(tmp_path, "model['head']['num_classes'] = 2"))
    else:
        runner = build(root if reader == 'folders' else tmp_path / 'pack', tmp_path / 'run')
    (warning,) = look(runner)
    assert warning.startswith('3 of 15 validation images are also in the training set (identical)')
    assert "'val/a/renamed0.png' = 'train/a/train0-0.png'" in warning


@pytest.mark.parametrize('val_split', [None, 0.25])
def test_an_image_under_two_labels(root, tmp_path, val_split):
    shutil.copy(root / 'train/a/train0-3.png', root / 'train/b/other.png')
    (warning,) = look(build(root / 'train' if val_split else root, tmp_path / 'run', val_split=val_split))
    assert warning.startswith('1 image(s) have copies under two labels')
    assert 'a/train0-3.png' in warning and 'b/other.png' in warning


def test_resized_and_recompressed_copies(root, tmp_path):
    for number in range(4):
        image = Image.open(root / f'train/b/train1-{number}.png').resize((70, 70), Image.BICUBIC)
        image.save(root / f'val/b/web{number}.jpg', quality=80)
    (warning,) = look(build(root, tmp_path / 'run'))
    assert warning.startswith('4 of 16 validation') and 'size or compression' in warning


def test_variants_are_told_by_their_names(root, tmp_path):
    (root / 'train/a/train0-0.png').rename(root / f'train/a/IMG_7_jpg.rf.{"a" * 32}.png')
    (root / 'val/a/val0-0.png').rename(root / f'val/a/IMG_7_jpg.rf.{"b" * 32}.png')
    (warning,) = look(build(root, tmp_path / 'run'))
    assert warning.startswith('1 of 12 validation') and 'variants' in warning


def test_frames_of_one_camera_with_a_small_defect_are_no_copies(tmp_path):
    def part(rng, label):
        image = Image.linear_gradient('L').resize((48, 48))
        image.putpixel(tuple(rng.integers(0, 48, 2).tolist()), int(rng.integers(256)))
        if label:
            left, top = rng.integers(16, 28, 2).tolist()
            image.paste(255, (left, top, left + 3, top + 3))
        return image

    assert look(build(write(tmp_path / 'data', part), tmp_path / 'run')) == []


def test_a_large_set_is_judged_by_a_sample(tmp_path, monkeypatch):
    root = write(tmp_path / 'data', counts=(60, 0))
    shutil.copytree(root / 'train', root / 'val', dirs_exist_ok=True)
    monkeypatch.setattr('mmet.engine.checks.survey._MOST_FILES', dict(train=50, val=40))
    (warning,) = look(build(root, tmp_path / 'run'))
    assert 'of 40 validation images' in warning and 'Only 90 of the 240 images were compared' in warning


@pytest.mark.parametrize(
    'name, config',
    [('scenes', 'custom/resnet_112px.py'), ('trashnet', 'custom/resnet_112px.py'), ('tiny_imagenet_20', 'stock')],
)
def test_real_datasets_get_no_warning(shared, tmp_path, name, config):
    if config == 'stock':  # ImageNet's crops, and flips and turns of every kind.
        steps = "dict(type='RandomFlip', prob=0.5, direction='vertical'), dict(type='Rotate', angle=180)"
        config = write_config(tmp_path, f'train_pipeline[2:2] = [{steps}]')
    assert look(build(shared / 'data' / name, tmp_path, config=config)) == []


def test_imagenets_photographs_get_no_warning(shared, tmp_path):
    for number, path in enumerate(sorted((shared / 'data/imagenet_photos').iterdir())):
        (folder := tmp_path / 'data' / ('train' if number % 3 else 'val') / str(number % 4)).mkdir(0o777, True, True)
        shutil.copy(path, folder)
    options = {'train_dataloader.dataset.pipeline.0.crop_ratio_range': (0.08, 1.0)}
    assert look(build(tmp_path / 'data', tmp_path / 'run', options)) == []
