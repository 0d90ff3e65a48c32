import numpy as np
import pytest
from mmpretrain.registry import TRANSFORMS
from PIL import Image

from mmet.curriculum import SampleStage, use_stage
from mmet.datasets.transforms import LanczosLowFreqResize, LowFreqCrop, PlainDownsample
from mmet.errors import SetupError
from tests.functional.signals import as_image, band_noise, difference, numpy_crop, picture

SHRINKERS = ['LowFreqCrop', 'LanczosLowFreqResize', 'PlainDownsample']


def energy_let_through(transform, low, high):
    img = as_image(band_noise(224, low, high))
    return transform(dict(img=img))['img'].var() / img.var()


def test_lanczos_stops_high_frequencies_and_passes_low_ones():
    assert energy_let_through(LanczosLowFreqResize(96), 1.25 * 48, 112) < 0.005
    assert 0.95 < energy_let_through(LanczosLowFreqResize(96), 0, 0.75 * 48) < 1.05


@pytest.mark.parametrize('interpolation', ['nearest', 'bilinear', 'bicubic'])
def test_plain_down_sampling_aliases(interpolation):
    assert energy_let_through(PlainDownsample(96, interpolation), 1.25 * 48, 112) > 0.3


def test_exact_crop_matches_numpy_and_rings_past_the_range():
    img = np.where(picture(224, 200) > 128, 255, 0).astype(np.uint8)
    cropped = LowFreqCrop(96)(dict(img=img))['img']
    assert cropped.dtype == np.float32 and cropped.min() < -5 and cropped.max() > 260
    assert difference(cropped.transpose(2, 0, 1), numpy_crop(img.transpose(2, 0, 1), 96, 96)).max() < 1e-4


@pytest.mark.parametrize('name', SHRINKERS)
@pytest.mark.parametrize('channels', [np.s_[:], np.s_[:1], 0], ids=['colour', 'one channel', 'grey'])
@pytest.mark.parametrize(
    ('size', 'stage', 'expected'),
    [(None, SampleStage(16, 32), 16), (8, SampleStage(16, 32), 8), (8, None, 8), (None, None, 32)],
)
def test_the_size_is_the_argument_then_the_stage_then_the_image(name, channels, size, stage, expected):
    img = picture(32, 32)[..., channels]
    with use_stage(stage):
        results = TRANSFORMS.build(dict(type=name, size=size))(dict(img=img))
    assert results['img'].shape == (expected, expected, *img.shape[2:])
    assert results['img_shape'] == (expected, expected)
    assert results['img'].dtype == (np.float32 if name == 'LowFreqCrop' else np.uint8)


@pytest.mark.parametrize('name', SHRINKERS)
def test_the_final_size_changes_nothing(name):
    with use_stage(SampleStage(32, 32)):
        results = TRANSFORMS.build(dict(type=name))(dict(img=picture(32, 32)))
    np.testing.assert_array_equal(results['img'], picture(32, 32))


@pytest.mark.parametrize('name', SHRINKERS)
def test_mistakes_are_named(name):
    with pytest.raises(SetupError, match='positive integer'):
        TRANSFORMS.get(name)(size=0)
    transform = TRANSFORMS.build(dict(type=name))
    with use_stage(SampleStage(48, 64)), pytest.raises(SetupError, match='`scale` to 64'):
        transform(dict(img=picture(32, 32)))
    with pytest.raises(SetupError, match='after the image is loaded'):
        transform(dict(img_path='a.jpg'))
    with pytest.raises(SetupError, match='NumPy array'):
        transform(dict(img=Image.new('RGB', (8, 8))))


@pytest.mark.parametrize('name', SHRINKERS)
@pytest.mark.parametrize('channels', [np.s_[:], 0], ids=['colour', 'grey'])
def test_a_stage_that_is_not_square_keeps_its_height_and_width_apart(name, channels):
    transform = TRANSFORMS.build(dict(type=name))
    wave = 128 + 60 * np.cos(2 * np.pi * np.arange(64) / 64)
    img = np.tile(wave[:, None, None], (1, 32, 3)).astype(np.uint8)[..., channels]
    with use_stage(SampleStage(24, 32, shape=(48, 24), final_shape=(64, 32))):
        small = transform(dict(img=img))['img']
        with pytest.raises(SetupError, match=r'32x64 image in a stage of 48x24.*\(64, 32\)'):
            transform(dict(img=img.swapaxes(0, 1)))
    assert small.shape == (48, 24, *img.shape[2:])
    assert np.abs(small.T - (128 + 60 * np.cos(2 * np.pi * np.arange(48) / 48))).max() < 6
