import shutil

import cv2
import numpy as np
import pytest
from PIL import Image

from mmet.curriculum import SampleStage, use_stage
from mmet.datasets import decoding
from mmet.datasets.packs import PackedDataset, copies, make_pack
from tests.datasets.packs.photos import FAST
from tests.functional.signals import as_image, band_noise, picture, wave


def crop(image, side, box, size):
    """Crop ``box`` (top, left, height, width) of ``image`` from its copy."""
    rows, columns = shape = copies.copy_shape(image.shape[:2], side)
    down, across = rows / image.shape[0], columns / image.shape[1]
    top, left, height, width = box
    corners = left * across, top * down, (left + width) * across, (top + height) * down
    return copies.crop_copy(copies.make_copy(image, side), shape, corners, (size, size))


def test_the_copies_follow_the_final_size():
    assert copies.copy_sides(224) == [160, 256, 640]
    assert copies.copy_sides(112) == [80, 128, 320]
    assert copies.copy_sides(384) == [160, 256, 358, 896]
    assert all(copies.copy_sides(size)[0] >= 64 for size in range(1, 130))


@pytest.mark.parametrize('decoder', [decoding.simplejpeg, None], ids=['default', 'fallback'])
@pytest.mark.parametrize('shape', [(100, 100), (130, 411), (333, 90)])
def test_any_window_has_the_pixels_of_the_whole_jpeg(shape, decoder, monkeypatch):
    monkeypatch.setattr(decoding, 'simplejpeg', decoder)
    random = np.random.RandomState(0)
    copy = copies.make_copy(random.randint(0, 256, (*shape, 3)).astype(np.uint8), 67)
    height, width = small = copies.copy_shape(shape, 67)
    whole = cv2.imdecode(np.frombuffer(copy[copy.index(b'\xff\xd8\xff') :], np.uint8), cv2.IMREAD_COLOR)
    windows = [(0, 0, width, height), (width - 1, height - 1, width, height)]
    for _ in range(100):
        (left, right), (top, bottom) = (
            sorted(random.choice(n + 1, 2, replace=False).tolist()) for n in (width, height)
        )
        windows.append((left, top, right, bottom))
    for left, top, right, bottom in windows:
        actual = copies.decode_window(copy, small, left, top, right, bottom)
        np.testing.assert_array_equal(actual, whole[top:bottom, left:right])


@pytest.mark.parametrize(('side', 'span'), [(160, 384), (160, 232), (256, 232), (256, 145), (256, 130)])
def test_a_crop_from_a_copy_meets_the_aliasing_limit(side, span):
    def energy_let_through(low, high):
        image = as_image(band_noise(384, low * 384 / span, high * 384 / span))
        start = (384 - span) // 3
        return crop(image, side, (start, start, span, span), 96).var() / image[..., 0].var()

    assert energy_let_through(1.25 * 48, 384) < 0.005
    assert energy_let_through(0, 0.75 * 48) > (0.9 if span * side / 384 >= 96 else 0.85)


def test_a_crop_from_a_copy_is_not_shifted():
    random = np.random.RandomState(0)
    for axis in (0, 1) * 10:
        shape = random.randint(300, 500, 2)
        image = as_image(wave(*shape, *np.roll([30, 0], axis)), 100)
        height, width = random.randint(shape * 0.7, shape)
        top, left = random.randint(shape - (height, width) + 1)
        exact = np.array(Image.fromarray(image[top : top + height, left : left + width]).resize((96, 96), 1), float)
        slope = np.gradient(exact, axis=axis)[4:-4, 4:-4]
        error = (crop(image, 160, (top, left, height, width), 96) - exact)[4:-4, 4:-4]
        assert abs((error * slope).sum() / (slope**2).sum()) < 0.02  # In pixels of the result.


def test_an_image_that_would_gain_nothing_has_no_copy():
    assert copies.make_copy(picture(170, 300), 160) == b''
    assert copies.make_copy(np.zeros((80, 90_000, 3), np.uint8), 64) == b''


def test_crops_of_photographs_are_within_37_db(shared, tmp_path):
    (tmp_path / 'photos/train/all').mkdir(parents=True)
    for path in sorted((shared / 'data/imagenet_photos').iterdir())[::5]:
        shutil.copy(path, tmp_path / 'photos/train/all')
    make_pack(tmp_path / 'photos', tmp_path / 'pack', workers=1)
    packed = PackedDataset(tmp_path / 'pack', pipeline=FAST)
    for size, least_share in ((96, 0.7), (160, 0.3)):
        decibels = []
        for index, path in enumerate(sorted((tmp_path / 'photos/train/all').iterdir())):
            with use_stage(SampleStage(size, 224)):
                np.random.seed(index)
                exact = packed.pipeline(dict(img_path=path))['img']
                np.random.seed(index)
                decibels.append(cv2.PSNR(packed[index]['img'], exact))
        from_copies = [value for value in decibels if value < 100]
        assert len(from_copies) > least_share * len(decibels) and np.mean(from_copies) > 37
