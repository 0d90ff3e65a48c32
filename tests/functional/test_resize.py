import numpy as np
import pytest
import torch
from PIL import Image

from mmet.functional import lanczos_resize, resize, resize_image
from tests.functional.signals import difference


@pytest.fixture
def img():
    return np.random.RandomState(0).randint(0, 256, (61, 83, 3), np.uint8)


@pytest.mark.parametrize('shape', [(24, 24), (61, 30), (100, 90)])
def test_tensor_resize_matches_pillow_even_under_autocast(img, shape):
    plane = img[..., 0].astype(np.float32)
    with torch.autocast('cpu', torch.bfloat16):
        ours = lanczos_resize(torch.from_numpy(plane)[None], shape)[0].numpy()
    expected = np.asarray(Image.fromarray(plane).resize(shape[::-1], Image.Resampling.LANCZOS))
    assert difference(ours, expected).max() < 1e-3


@pytest.mark.parametrize('simd', [resize.simd, None], ids=['default', 'fallback'])
@pytest.mark.parametrize('kernel', ['lanczos', 'bicubic', 'bilinear'])
@pytest.mark.parametrize('box', [None, (0.5, 0.25, 82.25, 60.75)])
@pytest.mark.parametrize('shape', [(24, 24), (61, 30), (100, 90), (1, 1)])
def test_image_resize_matches_pillow(img, shape, box, kernel, simd, monkeypatch):
    monkeypatch.setattr(resize, 'simd', simd)
    ours = resize_image(img, shape, kernel, box)
    expected = np.asarray(Image.fromarray(img).resize(shape[::-1], Image.Resampling[kernel.upper()], box))
    assert ours.dtype == np.uint8 and ours.flags.writeable
    assert difference(ours, expected).max() <= 2
    assert difference(ours, expected).mean() < 0.05


@pytest.mark.parametrize('box', [None, (0.5, 0.25, 82.25, 60.75)])
@pytest.mark.parametrize('shape', [(24, 24), (61, 30), (100, 90)])
def test_the_order_of_the_axes_changes_only_the_rounding_where_nothing_clips(img, shape, box):
    img = img // 2 + 64
    expected = np.asarray(Image.fromarray(img).resize(shape[::-1], Image.Resampling.LANCZOS, box))
    error = difference(resize_image(img, shape, 'lanczos', box, any_order=True), expected)
    assert error.mean() < 0.4 and error.max() <= 2


def test_views_give_the_same_result_as_copies(img):
    for view in (
        img[:, ::-1],
        img[::-1],
        img[::-1, ::-1],
        img[..., ::-1],
        img[5:50, 7:60],
        img.swapaxes(0, 1),
    ):
        np.testing.assert_array_equal(resize_image(view, (20, 20)), resize_image(view.copy(), (20, 20)))


def test_grey_and_float_images_keep_their_kind(img):
    colour = resize_image(img, (20, 30))
    assert difference(resize_image(img[..., 0], (20, 30)), colour[..., 0]).max() <= 2
    assert difference(resize_image(img[..., :1], (20, 30)), colour[..., :1]).max() <= 2
    as_float = resize_image(img / 255, (20, 30))
    assert as_float.dtype == np.float32
    assert difference(as_float * 255, colour).max() <= 2
