import random
from copy import deepcopy

import cv2
import numpy as np
import pytest
from mmcv.transforms import TransformBroadcaster
from mmpretrain.datasets.transforms import RandAugment
from mmpretrain.datasets.transforms.auto_augment import RANDAUG_POLICIES

from mmet.curriculum import SampleStage, use_stage
from mmet.datasets.transforms import CurriculumRandAugment
from mmet.errors import SetupError
from tests.functional.signals import difference, picture

TIMM = RANDAUG_POLICIES['timm_increasing']
BICUBIC = dict(pad_val=[104, 116, 124], interpolation='bicubic')
# OpenCV 4 rounds a warp's positions to 1/32 of a pixel, which moves a hard edge by some levels.
WARP_TOLERANCE = 1 if int(cv2.__version__.split('.')[0]) >= 5 else 6
TOLERANCES = dict(
    AutoContrast=1, Brightness=1, Contrast=1, Sharpness=1, Rotate=1, Shear=WARP_TOLERANCE, Translate=WARP_TOLERANCE
)
OTHER_POLICIES = [
    dict(type='Cutout', magnitude_range=(0, 20)),
    dict(type='GaussianBlur', radius=1.5),
    dict(type='Rotate', angle=12.0, center=(3.0, 4.0), scale=1.2, random_negative_prob=0.9),
    dict(type='Posterize', bits=2),
    dict(type='Solarize', thr=100),
    dict(type='Solarize', thr=0),
    dict(type='Solarize', thr=256),
    dict(type='Brightness', magnitude=1.5),
    dict(type='Contrast', magnitude=1.5),
    dict(type='SolarizeAdd', magnitude=200.5, thr=256),
    dict(type='SolarizeAdd', magnitude=40.0, thr=90),
    dict(type='Shear', magnitude_range=(0, 0.5), interpolation='bilinear'),
    dict(type='Translate', magnitude_range=(0, 1.5), interpolation='nearest', pad_val=7),
    dict(type='Translate', magnitude_range=(0, 1.5), pad_val=7),
    dict(type='RandomGrayscale', prob=0.5, keep_channels=True),
]
BLUE_CORNERS = dict(type='Rotate', angle=12.0, pad_val=90)  # Stock gives one number to the first channel alone.


def seeded(transform, img, seed):
    """Return the image, and the next random number, which shows how many were drawn."""
    random.seed(seed)
    np.random.seed(seed)
    return transform(dict(img=img))['img'], np.random.rand()


@pytest.mark.parametrize('policy', [*TIMM, *OTHER_POLICIES, BLUE_CORNERS], ids=lambda policy: policy['type'])
@pytest.mark.parametrize('strength', [0, 0.4, 1])
def test_each_operation_matches_stock_at_the_scaled_magnitude(policy, strength):
    ours = CurriculumRandAugment([policy], 1, 10, 0.5, hparams=BICUBIC)
    stock = RandAugment([policy], 1, 10 * strength, 0.5, hparams=BICUBIC)
    colour = picture(40, 52)
    images = [colour, (colour // 3 + 50)[:, ::-1], np.full((9, 9, 3), 77, np.uint8), colour[:1, :2]]
    for seed in range(24):
        img = images[seed % len(images)]
        before = img.copy()
        with use_stage(SampleStage(40, 40, progress=0.9, strength=strength)):
            actual, our_next = seeded(ours, img, seed)
        np.testing.assert_array_equal(img, before)
        expected, stock_next = seeded(stock, img, seed)
        assert actual.dtype == np.uint8 and our_next == stock_next
        assert difference(actual, expected).max() <= TOLERANCES.get(policy['type'], 0)


@pytest.mark.parametrize('std', [0, 0.5, 'inf'])
def test_outside_a_curriculum_it_is_rand_augment_even_after_a_weak_stage(std):
    policies = [policy for policy in TIMM if policy['type'] not in TOLERANCES]
    ours, stock = CurriculumRandAugment(policies, 3, 18, std, 20), RandAugment(policies, 3, 18, std, 20)
    img = picture(24, 24)
    for seed in range(30):
        with use_stage(SampleStage(24, 24, strength=0.1)):
            seeded(ours, img, seed)
        np.testing.assert_array_equal(seeded(ours, img, seed)[0], seeded(stock, img, seed)[0])


def test_float_images_go_to_the_stock_operations():
    policies = [dict(type='Brightness', magnitude_range=(0, 0.9), prob=1.0, random_negative_prob=1.0)]
    with use_stage(SampleStage(4, 4, strength=0.5)):
        img = CurriculumRandAugment(policies, 1, 10)(dict(img=np.full((4, 4, 3), 10.5, np.float32)))['img']
    np.testing.assert_allclose(img, 10.5 * (1 - 0.45), rtol=1e-6)


def test_shared_policies_are_not_changed():
    before = deepcopy(RANDAUG_POLICIES), deepcopy(BICUBIC)
    for policies in ('timm_increasing', TIMM):
        with use_stage(SampleStage(8, 8, strength=0.3)):
            seeded(CurriculumRandAugment(policies, 30, 9, hparams=BICUBIC), picture(8, 8), 0)
    assert before == (RANDAUG_POLICIES, BICUBIC)


def test_mmcv_can_share_its_draws_between_two_images():
    augment = CurriculumRandAugment('timm_increasing', 3, 9, 0.5)
    both = TransformBroadcaster([augment], dict(img=['a', 'b']), auto_remap=True, share_random_params=True)
    np.random.seed(0)
    pairs = [both(dict(a=picture(16, 16), b=picture(16, 16))) for _ in range(10)]
    assert all(np.array_equal(pair['a'], pair['b']) for pair in pairs)
    assert len({pair['a'].tobytes() for pair in pairs}) > 3


@pytest.mark.parametrize(
    ('arguments', 'message'),
    [(('timm', 2, 9), 'timm_increasing'), (([], 2, 9), 'empty'), (('timm_increasing', 0, 9), 'num_policies')],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(SetupError, match=message):
        CurriculumRandAugment(*arguments)


@pytest.mark.parametrize('policy', TIMM + OTHER_POLICIES, ids=lambda policy: policy['type'])
def test_one_channel_gives_the_grey_of_what_stock_makes_of_three(policy):
    ours, stock = (kind([policy], 1, 9, 0.5, hparams=BICUBIC) for kind in (CurriculumRandAugment, RandAugment))
    grey = picture(40, 52)[..., 1] // 2 + 30
    images = [grey, grey[..., None], grey[:, ::-1], grey[:, ::-1, None], grey[:3, :1]]
    for seed in range(20):
        img = images[seed % len(images)]
        actual, our_next = seeded(ours, img, seed)
        expected, stock_next = seeded(stock, np.dstack([img] * 3), seed)
        assert actual.shape == img.shape and our_next == stock_next
        expected = cv2.cvtColor(expected, cv2.COLOR_BGR2GRAY).reshape(img.shape)
        assert difference(actual, expected).max() <= TOLERANCES.get(policy['type'], 0) + 1
