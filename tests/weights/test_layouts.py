"""Other libraries' weights in our backbones, against those libraries' own outputs."""

from functools import partial

import pytest
import timm
import torch
import torchvision.models as vision
from mmpretrain.registry import MODELS
from torchvision.models.convnext import CNBlockConfig

from mmet.errors import CheckpointError
from mmet.weights import PretrainedBackbone, convert_checkpoint, find_weights
from mmet.weights.pretrained import load_any_layout
from mmet.weights.sources import Source
from tests.weights.models import RESNET, SWIN, SWIN_ARCH, VIT, randomize, same_tensors

WIDTHS, DEPTHS = [8, 16, 64, 32], [1, 2, 1, 1]
CONVNEXT = dict(type='ConvNeXt', arch=dict(depths=DEPTHS, channels=WIDTHS))
TIMM_SWIN = dict(embed_dim=8, depths=SWIN_ARCH['depths'], num_heads=SWIN_ARCH['num_heads'])
TIMM_VIT = dict(img_size=64, embed_dim=16, depth=4, num_heads=2)
POOL = dict(neck=dict(type='GlobalAveragePooling'))
VIT_HEAD = dict(head='VisionTransformerClsHead')


def from_timm(name, **arguments):
    return partial(timm.create_model, name, **arguments)


def timm_caformer(num_classes):
    parts = timm.models.metaformer
    return parts.MetaFormer(
        depths=DEPTHS,
        dims=WIDTHS,
        token_mixers=[parts.SepConv] * 2 + [parts.Attention] * 2,
        norm_layers=[parts.LayerNorm2dNoBias] * 2 + [parts.LayerNormNoBias] * 2,
        num_classes=num_classes,
    )


# Their model, our backbone, the side of the images, the width of the features, and the rest of our classifier.
CASES = {
    'timm swin': (from_timm('swin_tiny_patch4_window7_224', **TIMM_SWIN), SWIN, 224, 64, POOL),
    'timm swin of three stages': (
        partial(timm.models.SwinTransformer, img_size=112, embed_dim=8, depths=(1, 1, 2), num_heads=(1, 2, 4)),
        dict(SWIN, arch=dict(embed_dims=8, depths=[1, 1, 2], num_heads=[1, 2, 4]), img_size=112, out_indices=(2,)),
        112,
        32,
        POOL,
    ),
    'timm swin v2': (
        from_timm('swinv2_tiny_window8_256', **TIMM_SWIN),
        dict(type='SwinTransformerV2', arch=dict(SWIN_ARCH, extra_norm_every_n_blocks=0), drop_path_rate=0.0),
        256,
        64,
        POOL,
    ),
    'timm convnext': (from_timm('convnext_tiny', depths=DEPTHS, dims=WIDTHS), CONVNEXT, 64, 32, {}),
    'timm convnext v2': (
        from_timm('convnextv2_atto', depths=DEPTHS, dims=WIDTHS),
        dict(CONVNEXT, use_grn=True, layer_scale_init_value=0.0),
        64,
        32,
        {},
    ),
    'timm vit': (from_timm('vit_tiny_patch16_224', **TIMM_VIT), VIT, 64, 16, VIT_HEAD),
    'timm vit with layer scale': (
        from_timm('vit_tiny_patch16_224', init_values=0.1, **TIMM_VIT),
        dict(VIT, layer_scale_init_value=0.1),
        64,
        16,
        {},
    ),
    'timm caformer': (
        timm_caformer,
        dict(type='CAFormer', arch=dict(embed_dims=WIDTHS, depths=DEPTHS)),
        64,
        32,
        dict(POOL, head='MetaFormerClsHead'),
    ),
    'timm resnet-d': (from_timm('resnet18d'), dict(type='ResNetV1d', depth=18), 32, 512, POOL),
    'torchvision swin': (
        partial(vision.SwinTransformer, patch_size=[4, 4], window_size=[7, 7], **TIMM_SWIN),
        dict(SWIN, type='SwinTransformer'),
        224,
        64,
        POOL,
    ),
    'torchvision convnext': (
        partial(vision.ConvNeXt, [CNBlockConfig(*stage) for stage in zip(WIDTHS, [*WIDTHS[1:], None], DEPTHS)]),
        CONVNEXT,
        64,
        32,
        {},
    ),
    'torchvision vit': (partial(vision.VisionTransformer, 64, 16, 4, 2, 16, 64), VIT, 64, 16, VIT_HEAD),
    'torchvision densenet': (
        partial(vision.DenseNet, 4, (2, 2, 2, 11), 8),
        dict(type='DenseNet', arch=dict(growth_rate=4, depths=[2, 2, 2, 11], init_channels=8)),
        64,
        52,
        POOL,
    ),
}


def pair(case):
    """Their model, with random weights, and a classifier of ours for it."""
    build, backbone, side, width, rest = CASES[case]
    head = dict(type=rest.get('head', 'LinearClsHead'), in_channels=width, num_classes=5)
    ours = MODELS.build(dict(type='ImageClassifier', backbone=backbone, neck=rest.get('neck'), head=head))
    ours.eval()
    return randomize(build(num_classes=5)), ours, torch.randn(2, 3, side, side, generator=torch.Generator())


@pytest.mark.parametrize('case', CASES)
@torch.no_grad()
def test_their_weights_give_their_logits_whole_and_as_a_backbone(case, tmp_path):
    theirs, ours, images = pair(case)
    torch.save(theirs.state_dict(), path := tmp_path / 'theirs.pth')
    load_any_layout(ours, theirs.state_dict(), Source(case, path))
    torch.testing.assert_close(ours(images), theirs(images), atol=1e-4, rtol=1e-4)
    alone = MODELS.build(CASES[case][1])
    PretrainedBackbone(path)(alone)
    assert same_tensors(ours.backbone, alone)


@torch.no_grad()
def test_torchvisions_weights_go_into_timms_model_and_through_convert(tmp_path):
    theirs, ours, images = pair('torchvision swin')
    torch.save(theirs.state_dict(), path := tmp_path / 'theirs.pth')
    backbone = MODELS.build(dict(type='HubBackbone', model_name='swin_tiny_patch4_window7_224', **TIMM_SWIN)).eval()
    PretrainedBackbone(path)(backbone)
    torch.testing.assert_close(theirs.head(backbone(images)[0]), theirs(images), atol=1e-4, rtol=1e-4)
    convert_checkpoint(ours, path, tmp_path / 'ours.pth')
    ours.load_state_dict(torch.load(tmp_path / 'ours.pth')['state_dict'])
    torch.testing.assert_close(ours(images), theirs(images), atol=1e-4, rtol=1e-4)


def under(prefix, state):
    return {prefix + key: tensor for key, tensor in state.items()}


ADAM = dict(state={0: dict(exp_avg=torch.zeros(10**5))})
WRAPPERS = {
    'a script': lambda state, other: dict(epoch=3, optimizer_state_dict=ADAM, model_state_dict=under('module.', state)),
    'net': lambda state, other: dict(net=state, acc=torch.tensor(0.9)),
    'Lightning': lambda state, other: dict(state_dict={'loss.weight': torch.ones(3), **under('model.net.', state)}),
    'Composer': lambda state, other: dict(state=dict(optimizers=ADAM, model=under('module.', state))),
    'MoCo': lambda state, other: dict(
        state_dict={**under('module.encoder_q.', state), **under('module.encoder_k.', other)}
    ),
    'DINO': lambda state, other: dict(student=under('module.backbone.', other), teacher=under('backbone.', state)),
    'an average': lambda state, other: dict(state_dict=other, ema_state_dict=under('_orig_mod.', state)),
}


@pytest.mark.parametrize('wrapper', WRAPPERS)
@pytest.mark.parametrize('backbone', [RESNET, dict(type='LeNet5')], ids=['known', 'unknown'])
def test_weights_are_found_under_a_trainers_wrappers(wrapper, backbone, tmp_path):
    source, other, target = (randomize(MODELS.build(backbone), seed) for seed in range(3))
    torch.save(WRAPPERS[wrapper](source.state_dict(), other.state_dict()), tmp_path / 'last.ckpt')
    PretrainedBackbone(tmp_path / 'last.ckpt')(target)
    assert same_tensors(source, target)


def test_an_average_is_passed_over_on_request():
    trained, average = dict(weight=torch.zeros(1)), dict(weight=torch.ones(1))
    for entry in ('model_ema', 'ema_state_dict'):
        weights = find_weights({'state_dict': trained, entry: average}, 'a', ema=False)
        assert (weights.state, weights.is_ema) == (trained, False)


@pytest.mark.parametrize(
    ('build', 'backbone', 'cause'),
    [
        (CASES['timm swin'][0], dict(SWIN, arch=dict(SWIN_ARCH, embed_dims=16)), "Swin in timm's layout.*and size"),
        (CASES['torchvision convnext'][0], SWIN, "ConvNeXt in torchvision's layout. That is another architecture"),
        (vision.squeezenet1_1, RESNET, 'only those of .*Swin.* are translated'),
    ],
    ids=['size', 'family', 'layout'],
)
def test_a_refusal_names_its_cause(build, backbone, cause, tmp_path):
    torch.save(build().state_dict(), tmp_path / 'theirs.pth')
    with pytest.raises(CheckpointError, match=cause):
        PretrainedBackbone(tmp_path / 'theirs.pth')(MODELS.build(backbone))
