"""The toolboxes' own backbones compute what ours do: from an export, and through ``PretrainedBackbone``."""

import importlib

import pytest
import timm
import torch
from mmengine.config import ConfigDict

from mmet.weights import export_checkpoint
from tests.weights.models import CONVNEXT, RESNET, SWIN, SWIN_ARCH, VIT, pretrain, randomize

pytestmark = pytest.mark.usefixtures('toolboxes')

ALL_STAGES = dict(out_indices=(0, 1, 2, 3))
PVT = dict(
    type='PyramidVisionTransformerV1',
    arch=dict(embed_dims=(8, 16, 40, 64), num_heads=(1, 2, 5, 8), depths=(1, 2, 1, 1)),
    out_indices=(0, 1, 2),  # mmdet's last stage has no class token to attend to.
)
THEIR_SWIN = dict(type='SwinTransformer', out_indices=(3,), **SWIN_ARCH)
THEIR_PVT = dict(type='PyramidVisionTransformer', embed_dims=8, num_layers=(1, 2, 1, 1), out_indices=(0, 1, 2))
THEIR_VIT = dict(
    type='VisionTransformer',
    img_size=(224, 224),
    embed_dims=16,
    num_layers=4,
    num_heads=2,
    patch_bias=True,
    final_norm=True,
    norm_cfg=dict(type='LN', eps=1e-6),
)
DENSE_CONVNEXT = dict(CONVNEXT, gap_before_final_norm=False)

CASES = {
    'mmdet-swin': ('mmdet', SWIN, THEIR_SWIN),
    'mmdet-resnet': ('mmdet', {**RESNET, **ALL_STAGES}, RESNET),
    'mmdet-pvt': ('mmdet', PVT, THEIR_PVT),
    'mmdet-convnext': ('mmdet', DENSE_CONVNEXT, dict(DENSE_CONVNEXT, type='mmpretrain.ConvNeXt')),
    'mmseg-swin': ('mmseg', SWIN, THEIR_SWIN),
    'mmseg-resnet': ('mmseg', {**RESNET, **ALL_STAGES}, RESNET),
    'mmseg-deit': ('mmseg', dict(VIT, out_type='featmap'), THEIR_VIT),
}


@pytest.mark.parametrize('route', ['export, stock loader', 'export, checked', 'checkpoint, checked'])
@pytest.mark.parametrize('case', CASES)
def test_features_are_those_of_the_pre_trained_backbone(tmp_path, case, route):
    toolbox, our_cfg, their_cfg = CASES[case]
    path = tmp_path / 'epoch_1.pth'
    ours = pretrain(our_cfg, path)
    init_cfg = dict(type='PretrainedBackbone', checkpoint=str(path))
    if route.startswith('export'):
        summary = export_checkpoint(path, tmp_path / 'out.pth', toolbox)
        init_cfg['checkpoint'] = str(tmp_path / 'out.pth')
    if route.endswith('stock loader'):
        init_cfg.update(type='Pretrained', **(dict(prefix='backbone.') if "prefix='backbone.'" in summary else {}))

    registry = importlib.import_module(f'{toolbox}.registry').MODELS
    theirs = registry.build(ConfigDict(their_cfg, init_cfg=init_cfg))
    theirs.init_weights()
    theirs.eval()
    # Where a map is one window, at 224, their Swin shifts it and MMPretrain's does not.
    side = 256 if our_cfg is SWIN else 224
    images = torch.randn(1, 3, side, side, generator=torch.Generator().manual_seed(0))
    # mmdet's PVT has another epsilon in some of its norms.
    tolerance = 2e-3 if our_cfg is PVT else 1e-4
    with torch.no_grad():
        torch.testing.assert_close(list(theirs(images)), list(ours(images)), atol=tolerance, rtol=0)


@pytest.mark.parametrize('toolbox', ['mmdet', 'mmseg'])
@torch.no_grad()
def test_timms_swin_gives_timms_features_in_a_toolbox(tmp_path, toolbox):
    size = dict(embed_dim=8, depths=SWIN_ARCH['depths'], num_heads=SWIN_ARCH['num_heads'], img_size=448)
    source = randomize(timm.create_model('swin_tiny_patch4_window7_224', **size))
    torch.save(source.state_dict(), tmp_path / 'timm.pth')
    init_cfg = dict(type='PretrainedBackbone', checkpoint=str(tmp_path / 'timm.pth'))
    theirs = importlib.import_module(f'{toolbox}.registry').MODELS.build(ConfigDict(THEIR_SWIN, init_cfg=init_cfg))
    theirs.init_weights()
    theirs.eval()
    images = torch.randn(1, 3, 448, 448, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(theirs(images)[0], source.forward_features(images).movedim(3, 1), atol=1e-4, rtol=0)
