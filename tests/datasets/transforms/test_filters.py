import numpy as np
import pytest

from mmet.curriculum import SampleStage, use_stage
from mmet.datasets.transforms import HighPassFilter, LowPassFilter
from mmet.errors import SetupError
from tests.functional.signals import as_image, difference, picture, wave

SLOW, MEDIUM, QUICK = wave(48, 48, 3, 0), wave(48, 48, 6, 6), wave(48, 48, 0, 15)
IMAGE = as_image(SLOW + MEDIUM + QUICK)


def test_each_filter_keeps_its_own_waves():
    low, high = (kind(10)(dict(img=IMAGE))['img'] for kind in (LowPassFilter, HighPassFilter))
    assert low.dtype == high.dtype == np.uint8
    assert difference(low, as_image(SLOW + MEDIUM)).max() <= 1
    assert difference(high, as_image(QUICK)).max() <= 1


def test_the_exact_halves_add_up_to_the_image():
    img = picture(31, 40)
    low = LowPassFilter(5, to_float32=True)(dict(img=img))['img']
    high = HighPassFilter(5, to_float32=True, keep_mean=False)(dict(img=img))['img']
    assert difference(low + high, img).max() < 1e-3


def test_ringing_is_clipped_and_does_not_wrap():
    img = np.zeros((32, 32), np.uint8)
    img[:, 16:] = 255
    filtered = LowPassFilter(6)(dict(img=img))['img']
    assert filtered[:, 2:14].max() < 30 and filtered[:, 18:30].min() > 225


@pytest.mark.parametrize(
    ('progress', 'kept'),
    [
        (0, SLOW),
        (0.099, SLOW),
        (0.1, SLOW + MEDIUM),
        (0.3, SLOW + MEDIUM + QUICK),
        (None, SLOW + MEDIUM + QUICK),
    ],
)
def test_the_radius_follows_progress(progress, kept):
    schedule = [dict(share=0.1, radius=4), dict(share=0.2, radius=10), dict(share=0.7, radius=None)]
    with use_stage(None if progress is None else SampleStage(48, 48, progress)):
        assert difference(LowPassFilter(schedule)(dict(img=IMAGE))['img'], as_image(kept)).max() <= 1


@pytest.mark.parametrize(
    ('settings', 'message'),
    [
        (dict(radius=-1), 'radius'),
        (dict(radius=[]), 'add up to 0'),
        (dict(radius=[4, 8]), 'must be dict'),
        (dict(radius=[dict(share=0.5, radius=4)]), 'add up to 0.5'),
        (dict(radius=[dict(share=2, radius=4), dict(share=-1, radius=8)]), 'positive'),
        (dict(radius=4, keep_mean=False), 'to_float32'),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(SetupError, match=message):
        HighPassFilter(**settings)
