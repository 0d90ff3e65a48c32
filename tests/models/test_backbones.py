import pytest
import torch
import torch.nn.functional as F
from mmpretrain.registry import MODELS
from torch.testing import assert_close

from mmet.errors import SetupError
from mmet.models import CAFormer, MetaFormerClsHead
from mmet.models.backbones import layers
from mmet.models.backbones.cswin import StripeAttention
from tests.models.tiny import DEPTHS, TINY, WIDTHS

OURS = ['CSWinTransformer', 'PyramidVisionTransformerV1', 'CAFormer']


def build(kind, **kwargs):
    return MODELS.build({'type': kind, **TINY[kind], **kwargs})


@pytest.mark.parametrize('kind', OURS)
@pytest.mark.parametrize('shape', [(96, 160), (100, 76), (12, 44)])
def test_gives_a_pyramid_for_any_shape(kind, shape):
    outs = build(kind, out_indices=(0, 1, -2, -1))(torch.randn(2, 3, *shape))
    sides = [tuple(-(-side // stride) for side in shape) for stride in (4, 8, 16, 32)]
    assert [out.shape for out in outs] == [(2, width, *side) for width, side in zip(WIDTHS, sides)]
    assert all(out.isfinite().all() for out in outs)


@pytest.mark.parametrize('kind', [*OURS, 'AdaptiveSwinTransformer'])
def test_recomputation_gives_the_same_gradients(kind):
    gradients = []
    for with_cp in (False, True):
        torch.manual_seed(0)
        model = build(kind, with_cp=with_cp, drop_path_rate=0.3)
        model(torch.randn(4, 3, 64, 64))[0].sin().sum().backward()
        gradients.append([parameter.grad for parameter in model.parameters()])
    assert_close(*gradients)


@pytest.mark.parametrize('kind', OURS)
def test_trains_under_autocast_and_channels_last(kind):
    model, images = build(kind), torch.randn(2, 3, 64, 96)
    expected = model(images)[0]
    model.to(memory_format=torch.channels_last)
    with torch.autocast('cpu', torch.bfloat16):
        out = model(images.contiguous(memory_format=torch.channels_last))[0].float()
    out.sin().sum().backward()
    assert (out - expected).norm() < 0.05 * expected.norm()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@pytest.mark.parametrize('kind', OURS)
def test_frozen_stages_stay_frozen(kind):
    model = build(kind, frozen_stages=1).train()
    for name, parameter in model.named_parameters():
        assert parameter.requires_grad != name.startswith(('stem.', 'stages.0.', 'stages.1.')), name
    assert [stage.training for stage in model.stages] == [False, False, True, True]


@pytest.mark.parametrize('kind', OURS)
def test_layer_depth_counts_blocks_from_the_stem_to_the_head(kind):
    model = build(kind)
    depths = {name: model.get_layer_depth(f'b.{name}', 'b.')[0] for name, _ in model.named_parameters()}
    assert list(depths.values()) == sorted(depths.values()) and min(depths.values()) == 0
    blocks = [1, 1, 2, 2, 3, 3] if kind == 'CSWinTransformer' else [1, 2, 3, 4, 5, 6]
    assert [depth for name, depth in depths.items() if name.endswith('.norm1.weight')] == blocks
    assert model.get_layer_depth('head.fc.weight', 'b.') == (blocks[-1] + 1, blocks[-1] + 2)


@pytest.mark.parametrize('kind', OURS)
@pytest.mark.parametrize(
    ('kwargs', 'message'),
    [
        (dict(arch='huge'), 'no arch'),
        (dict(arch=dict(depths=(1, 1))), 'embed_dims'),
        (dict(out_indices=(4,)), 'out_indices'),
        (dict(frozen_stages=4), 'frozen_stages'),
    ],
)
def test_refuses_bad_arguments(kind, kwargs, message):
    with pytest.raises(SetupError, match=message):
        build(kind, **kwargs)


@pytest.mark.parametrize('widths', [(8, 16, 24, 32), (8, 16, 32, 32)])
def test_caformer_refuses_widths_that_timm_would_mishandle(widths):
    with pytest.raises(SetupError, match='multiples of 32'):
        CAFormer(dict(embed_dims=widths, depths=DEPTHS))


@pytest.mark.parametrize('vertical', [True, False])
@pytest.mark.parametrize('stripe', [1, 2, 3, 9])
def test_stripe_attention_equals_attention_in_each_stripe_alone(vertical, stripe):
    layer, qkv = StripeAttention(8, 2, vertical), torch.randn(2, 5, 7, 3, 8)
    axis, expected = 2 if vertical else 1, []
    for part in qkv.split(stripe, axis):
        query, key, value = part.flatten(1, 2).unflatten(3, (2, 4)).unbind(2)
        weights = (torch.einsum('bihd,bjhd->bhij', query, key) / 2).softmax(-1)
        attended = torch.einsum('bhij,bjhd->bihd', weights, value).reshape(*part.shape[:3], 8)
        lepe = F.conv2d(part[..., 2, :].movedim(3, 1), layer.get_v.weight, layer.get_v.bias, padding=1, groups=8)
        expected.append(attended + lepe.movedim(1, 3))
    assert_close(layer(qkv, stripe), torch.cat(expected, axis))


def test_pvt_loads_a_checkpoint_of_another_size():
    small, large = (build('PyramidVisionTransformerV1', img_size=size) for size in (64, 128))
    large.load_state_dict(small.state_dict())
    images = torch.randn(1, 3, 128, 128)
    assert_close(large(images), small(images))


def test_caformer_with_its_head_equals_timms():
    from timm.models import metaformer

    theirs = metaformer.MetaFormer(
        num_classes=5,
        depths=DEPTHS,
        dims=WIDTHS,
        token_mixers=[metaformer.SepConv] * 2 + [metaformer.Attention] * 2,
        norm_layers=[metaformer.LayerNorm2dNoBias] * 2 + [metaformer.LayerNormNoBias] * 2,
    )
    for parameter in theirs.head.parameters():
        torch.nn.init.normal_(parameter)
    backbone, head = CAFormer(**TINY['CAFormer']), MetaFormerClsHead(5, WIDTHS[-1])
    backbone.load_state_dict({k: v for k, v in theirs.state_dict().items() if not k.startswith('head.')})
    mlp = theirs.head.fc
    for layer, source in dict(norm=theirs.head.norm, fc1=mlp.fc1, hidden_norm=mlp.norm, fc=mlp.fc2).items():
        getattr(head, layer).load_state_dict(source.state_dict())
    images = torch.randn(2, 3, 96, 64)
    assert_close(head((backbone(images)[0].mean((2, 3)),)), theirs(images), atol=1e-4, rtol=1e-4)


def test_stochastic_depth_drops_whole_images_and_keeps_the_mean():
    out = layers.add_branch(torch.zeros(4000, 2, 3), torch.ones(4000, 2, 3), 0.2)
    assert set(out.flatten(1).sum(1).tolist()) == {0.0, 7.5}
    assert out.mean().item() == pytest.approx(1, abs=0.03)


def test_fused_attention_splits_a_batch_that_cuda_could_not_launch():
    query, key, value = torch.randn(3, layers.MAX_FUSED_BATCH + 2, 1, 2, 4)
    bias = torch.randn(1, 1, 2, 2, requires_grad=True)
    out = layers.fused_attention(query, key, value, attn_mask=bias)
    assert_close(out, (query @ key.transpose(2, 3) / 2 + bias).softmax(3) @ value)
