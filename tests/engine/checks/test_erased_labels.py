"""Each way of losing the label is named, and the setting that the warning names mends it."""

import cv2
import numpy as np
import pytest
from PIL import Image, ImageDraw

from mmet.errors import SetupError
from tests.engine.checks.looks import CUSTOM, advice, build, look, photo, write
from tests.engine.config.ordinary import write_config


def strokes(rng, side=48):
    image = Image.new('L', (side, side))
    ImageDraw.Draw(image).line(rng.integers(8, side - 8, 12).tolist(), 255, 3)
    return image


def in_alpha(ink, mode):
    def draw(rng, label):
        image = Image.new(mode, (48, 48), ink)
        image.putalpha(strokes(rng))
        return image

    return draw


def in_palette(rng, label):
    image = strokes(rng).point(lambda level: level // 255).convert('P')
    image.putpalette([0] * 6)
    image.info['transparency'] = 0
    return image


def shallow(factor, offset=0, colour=False):
    return lambda rng, label: (photo(rng) if colour else photo(rng)[..., 0]).astype(np.uint16) * factor + offset


def letter(change):
    """An F at any place and of any size; the second class is the first, changed."""

    def draw(rng, label):
        image, (left, top), unit = np.full((64, 64), 230, np.uint8), rng.integers(12, 22, 2), rng.integers(5, 7)
        for y, x, height, width in ((0, 0, 5, 1), (0, 0, 1, 4), (2, 0, 1, 3)):
            image[top + y * unit : top + (y + height) * unit, left + x * unit : left + (x + width) * unit] = 20
        return (change(image) if label else image) + rng.integers(0, 20, (64, 64), np.uint8)

    return draw


def needle(rng, label):
    image, angle = rng.integers(0, 20, (64, 64), np.uint8), np.radians(30 * label + rng.uniform(-3, 3))
    tip = np.round(24 * np.array([np.sin(angle), np.cos(angle)])).astype(int)
    return cv2.line(image, (32 - tip).tolist(), (32 + tip).tolist(), 255, 4)


def corner_mark(rng, label):
    image = rng.integers(100, 130, (96, 160, 3), np.uint8)
    image[4:20, 2:16, label] = 255
    return image


SITUATIONS = {
    'black ink': (in_alpha('black', 'RGBA'), 'alpha', 'white'),
    'white ink, grey': (in_alpha('white', 'LA'), 'alpha', 'black'),
    'palette': (in_palette, 'alpha', 'white'),
    '12 bits': (shallow(16), 'levels', None),
    'a narrow band': (shallow(4, 30_000), 'levels', None),
    '10 bits, colour': (shallow(4, colour=True), 'levels', None),
    'masks of 0 and 1': (lambda rng, label: np.asarray(strokes(rng)) // 255, 'levels', (0, 1)),
    'strips': (lambda rng, label: photo(rng, (32, 200)), 'crop', False),
    'a mark in the corner': (corner_mark, 'crop', False),
    'mirror images': (letter(np.fliplr), 'flip', False),
    'a dial': (needle, 'rotate', False),
}


@pytest.mark.parametrize('situation', SITUATIONS)
def test_the_advice_clears_the_warning(tmp_path, situation):
    draw, name, value = SITUATIONS[situation]
    root = write(tmp_path / 'data', draw)
    (warning,) = look(build(root, tmp_path / 'run'))
    ((key, given),) = advice(warning).items()
    assert key == f'image_options.{name}' and value in (given, None)
    runner = build(root, tmp_path / 'mended', {key: given})
    assert look(runner) == []
    if name in ('alpha', 'levels'):
        assert np.ptp(runner.val_dataloader.dataset[0]['inputs'].numpy()) > 150


@pytest.mark.parametrize(
    'draw',
    [
        shallow(257),
        letter(np.flipud),  # Nothing in the pipeline turns an image over.
        lambda rng, label: np.dstack([photo(rng), np.asarray(strokes(rng))]),  # A cut-out keeps its colours.
        lambda rng, label: photo(rng, (54, 96)),
    ],
)
def test_what_does_no_harm_gets_no_warning(tmp_path, draw):
    assert look(build(write(tmp_path / 'data', draw), tmp_path / 'run')) == []


@pytest.mark.parametrize(
    'draw, step, name',
    [
        (in_alpha('black', 'RGBA'), None, 'alpha'),
        (letter(np.flipud), "dict(type='RandomFlip', prob=[0.2, 0.2], direction=['diagonal', 'vertical'])", 'flip'),
        (letter(lambda image: image[::-1, ::-1]), "dict(type='Rotate', angle=180)", 'rotate'),
        (lambda rng, label: photo(rng, (32, 600)), None, 'crop'),
    ],
)
@pytest.mark.parametrize('flags', [{}, dict(curriculum='et++', fast=True)])
def test_stock_pipelines_are_mended_too(tmp_path, draw, step, name, flags):
    root = write(tmp_path / 'data', draw)
    config = write_config(tmp_path, f'train_pipeline.insert(2, {step})' if step else '')
    (warning,) = look(build(root, tmp_path / 'run', config=config, **flags))
    assert list(advice(warning)) == [f'image_options.{name}']
    assert look(build(root, tmp_path / 'mended', advice(warning), config, **flags)) == []


@pytest.mark.parametrize(
    'classes, warns',
    [(('TurnLeft', 'TurnRight'), True), (('0', '90', '180', '270'), True), (('left_whale', 'right_angle'), False)],
)
def test_names_tell_what_thumbnails_cannot(tmp_path, classes, warns):
    assert len(look(build(write(tmp_path / 'data', classes=classes), tmp_path / 'run'))) == warns


def test_pages_that_are_left_out(tmp_path):
    root = write(tmp_path / 'data', ending='tif')
    for path in root.rglob('*.tif'):
        Image.open(path).copy().save(path, save_all=True, append_images=[Image.new('RGB', (48, 48))])
    (warning,) = look(build(root, tmp_path / 'run'))
    assert 'only the first is read' in warning


def test_uncropped_images_keep_their_ends(tmp_path):
    def strip(rng, label):
        image = np.zeros((30, 300, 3), np.uint8)
        image[:, :10, 0] = image[:, -10:, 2] = 255
        return image

    options = {'image_options.crop': False, 'train_dataloader.dataset.pipeline.2.magnitude_level': 0}
    runner = build(write(tmp_path / 'data', strip), tmp_path / 'run', options)
    cropped = runner.train_dataloader.dataset.pipeline.transforms[0](runner.train_dataloader.dataset.get_data_info(0))
    for image in (cropped['img'], runner.val_dataloader.dataset[0]['inputs'].permute(1, 2, 0).numpy()):
        assert image.shape == (112, 112, 3) and (image[:, 0, 0] > 240).all() and (image[:, -1, 2] > 240).all()


@pytest.mark.parametrize(
    'options, message',
    [
        ({'image_options.flips': False}, 'Did you mean `flip`'),
        ({'image_options.crop': 'no'}, 'True or False'),
        ({'image_options.alpha': 'green'}, "'white' or 'black'"),
        ({'image_options.levels': (9, 9)}, 'low < high'),
    ],
)
def test_a_wrong_option_is_refused(tmp_path, options, message):
    with pytest.raises(SetupError, match=message):
        build(write(tmp_path / 'data'), tmp_path / 'run', options, CUSTOM).train()
