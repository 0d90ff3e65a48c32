import pytest
import torch
from mmcv import imread, imresize
from mmpretrain.models import HOGGenerator, MIMHead
from torch.testing import assert_close

from mmet.errors import SetupError
from mmet.models.mae.hog import hog_features
from tests.models.tiny import initialised, tiny_config


def share_of_equal_histograms(ours, theirs):
    """Rounding moves the odd pixel that lies on the border of two bins."""
    return ((ours - theirs).abs() < 1e-4).float().mean()


def test_hog_equals_mmpretrains_at_224():
    images = torch.randn(2, 3, 224, 224)
    assert share_of_equal_histograms(hog_features(images), HOGGenerator()(images)) > 0.999


def test_hog_loss_equals_maskfeats_on_photographs_at_224(shared):
    files = sorted((shared / 'data/imagenet_photos').iterdir())[:4]
    images = torch.stack([torch.from_numpy(imresize(imread(file), (224, 224))) for file in files])
    images = (images.permute(0, 3, 1, 2) - 116.0) / 58
    target, head = HOGGenerator()(images), initialised(tiny_config('mae/vit_b_hog')).head
    theirs = MIMHead(dict(type='mmpretrain.PixelReconstructionLoss', criterion='L2'))
    mask = (torch.rand(4, 196) < 0.75).float()
    for prediction in (target.mean((0, 1)).expand_as(target), target.roll(1, 1)):
        assert_close(head.loss(prediction, images, mask), theirs.loss(prediction, target, mask), rtol=0.02, atol=0)


def test_hog_of_a_smaller_image_is_that_of_the_same_patches():
    images = torch.randn(1, 3, 224, 224)
    whole = hog_features(images).view(14, 14, 108)
    part = hog_features(images[..., :96, :160]).view(6, 10, 108)
    assert share_of_equal_histograms(part[:-1, :-1], whole[:5, :9]) > 0.999


def test_hog_ignores_autocast_and_is_zero_on_a_flat_image():
    images = torch.randn(1, 3, 32, 32)
    with torch.autocast('cpu', torch.bfloat16):
        under_autocast = hog_features(images)
    assert torch.equal(under_autocast, hog_features(images))
    assert not hog_features(torch.full((1, 3, 32, 32), 0.3)).any()


def test_equals_stock_mae_at_224():
    cfg = tiny_config('mae/vit_b_pixel')
    model = initialised(cfg)
    cfg.merge_from_dict({'model.type': 'MAE', 'model.backbone.type': 'MAEViT', 'model.neck.type': 'MAEPretrainDecoder'})
    stock = initialised(cfg)
    stock.load_state_dict(model.state_dict())
    images, losses = torch.randn(2, 3, 224, 224), []
    for mae in (model, stock):
        torch.manual_seed(1)
        losses.append(mae(images, None, mode='loss'))
    assert_close(*losses)
    assert_close(model(images), stock(images))


@pytest.mark.parametrize(('shape', 'patches'), [((96, 96), 36), ((160, 160), 100), ((64, 96), 24)])
def test_hides_three_quarters_and_never_sees_them(shape, patches):
    model, images = initialised(tiny_config('mae/vit_b_hog')), torch.randn(1, 3, *shape)
    torch.manual_seed(1)
    prediction, mask = model.reconstruct(images)
    assert prediction.shape == (1, patches, 108) and mask.sum() == 0.75 * patches
    hidden = mask.view(shape[0] // 16, -1).repeat_interleave(16, 0).repeat_interleave(16, 1)
    torch.manual_seed(1)
    assert_close(model.reconstruct(images + 5 * hidden)[0], prediction)


def test_names_what_does_not_fit():
    cfg = tiny_config('mae/vit_b_hog')
    cfg.model.neck.predict_feature_dim = 768
    model = initialised(cfg)
    with pytest.raises(SetupError, match='multiples of its patch size'):
        model.loss(torch.zeros(1, 3, 40, 40))
    with pytest.raises(SetupError, match='predict_feature_dim=108'):
        model.loss(torch.zeros(1, 3, 32, 32))
