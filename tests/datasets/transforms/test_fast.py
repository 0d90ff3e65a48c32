import numpy as np
import pytest
import torch
from mmcv.transforms import RandomFlip
from mmpretrain.datasets.transforms import PackInputs, RandomErasing

from mmet.datasets.transforms import FastPackInputs, FastRandomErasing, FastRandomFlip
from tests.functional.signals import picture

COLOUR = picture(20, 28)
IMAGES = [COLOUR, COLOUR[:, ::-1], COLOUR[::-1], COLOUR[2:9, 3:4], COLOUR[..., 0], COLOUR.astype(np.float32)]


def seeded(transform, img, seed):
    np.random.seed(seed)
    return transform(dict(img=img))


@pytest.mark.parametrize('arguments', [(0.3,), (0.5, 'vertical'), ([0.3, 0.3], ['horizontal', 'diagonal'])])
def test_flip_equals_stock(arguments):
    for seed in range(36):
        img = IMAGES[seed % len(IMAGES)]
        ours, stock = (seeded(kind(*arguments), img, seed) for kind in (FastRandomFlip, RandomFlip))
        np.testing.assert_equal(ours, stock)


def test_flip_moves_boxes_too():
    results = FastRandomFlip(1.0)(dict(img=COLOUR, gt_bboxes=np.array([[0, 0, 4, 5]])))
    assert results['gt_bboxes'].tolist() == [[24, 0, 28, 5]]


@pytest.mark.parametrize('mode', ['const', 'rand'])
def test_erasing_covers_the_stock_box(mode):
    settings = dict(erase_prob=0.7, mode=mode, fill_color=(200, 150, 100), fill_std=5)
    for seed in range(20):
        ours, stock = (
            seeded(kind(**settings), np.zeros_like(COLOUR), seed)['img'] for kind in (FastRandomErasing, RandomErasing)
        )
        np.testing.assert_array_equal(ours > 0, stock > 0)


@pytest.mark.parametrize('std', [None, (57.4, 20, 90)])
def test_erasing_noise_has_the_stock_distribution(std):
    settings = dict(min_area_ratio=1.0, max_area_ratio=1.0, aspect_range=1.0, mode='rand', fill_std=std)
    ours, stock = (
        seeded(kind(1.0, fill_color=(103, 30, 200), **settings), np.zeros((700, 700, 3), np.uint8), 0)['img']
        for kind in (FastRandomErasing, RandomErasing)
    )
    for channel in range(3):
        counts = [np.bincount(img[..., channel].ravel(), minlength=256) for img in (ours, stock)]
        assert np.abs(np.cumsum(counts[0] - counts[1])).max() / 700**2 < 0.006
    neighbours = np.concatenate([ours[:, :-1], ours[:, 1:]], axis=2).reshape(-1, 6)
    assert np.abs(np.corrcoef(neighbours.T) - np.eye(6)).max() < 0.02


@pytest.mark.parametrize('img', IMAGES)
@pytest.mark.parametrize('targets', [dict(gt_label=3), dict(gt_label=[2]), dict(gt_label=0, gt_score=[1.0]), {}])
def test_packing_equals_stock(img, targets):
    results = dict(img=img, img_path='a.jpg', **targets)
    ours, stock = FastPackInputs()(results), PackInputs()(results)
    torch.testing.assert_close(ours['inputs'], stock['inputs'], rtol=0, atol=0)
    assert ours['inputs'].is_contiguous()
    assert vars(ours['data_samples']) == vars(stock['data_samples'])
    torch.testing.assert_close(dict(ours['data_samples'].items()), dict(stock['data_samples'].items()))


@pytest.mark.parametrize('shape', [(300, 200), (300, 200, 1)])
@pytest.mark.parametrize(('mode', 'std'), [('const', 0), ('rand', 20)])
def test_erasing_one_channel_uses_the_grey_of_its_colours(shape, mode, std):
    settings = dict(erase_prob=1.0, min_area_ratio=0.3, mode=mode, fill_color=(200, 150, 100), fill_std=20)
    ours = seeded(FastRandomErasing(**settings), np.zeros(shape, np.uint8), 0)['img']
    box = seeded(RandomErasing(**settings), np.zeros((300, 200, 3), np.uint8), 0)['img'][..., 0] > 0
    np.testing.assert_array_equal(ours > 0, box.reshape(shape))
    assert (ours[box].mean(), ours[box].std()) == pytest.approx((140.5, std), abs=0.8)


def test_the_methods_that_a_subclass_replaces_are_called():
    class Corner(FastRandomErasing):
        def random_patch(self, img_h, img_w):
            return 0, 0, 1, 2

    class Summed(FastPackInputs):
        format_input = staticmethod(np.sum)

    erased = Corner(1.0, fill_color=7)(dict(img=np.zeros_like(COLOUR), gt_label=0))
    assert Summed()(erased)['inputs'] == 1 * 2 * 3 * 7
