import copy

import pytest
import torch
from mmpretrain.models import SwinTransformer
from mmpretrain.models.utils.attention import WindowMSAV2
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from mmet.errors import SetupError
from mmet.models import AdaptiveSwinTransformer, constants
from mmet.models.backbones.windows import position_bias

ARCH = dict(embed_dims=8, depths=(2, 2, 2, 2), num_heads=(1, 2, 2, 4))
TABLE = 'relative_position_bias_table'


def randomised(model):
    """Weights large enough that a wrong bias or mask shows in the output."""
    for name, parameter in model.named_parameters():
        torch.nn.init.normal_(parameter, std=1.0 if TABLE in name else 0.3)
    return model


def ours(**kwargs):
    return randomised(AdaptiveSwinTransformer(ARCH, **{'drop_path_rate': 0.0, **kwargs}))


def resampled(table, full, window):
    """A small window's table: spread the entries on a grid that both windows share, and blur."""
    grid = torch.zeros(table.shape[1], 1, *[(2 * full - 2) * window + 1] * 2)
    count = torch.zeros_like(grid)
    grid[..., ::window, ::window] = table.t().view(-1, 1, 2 * full - 1, 2 * full - 1)
    count[..., ::window, ::window] = 1
    triangle = torch.bartlett_window(2 * full + 1, periodic=False)
    kernel = torch.outer(triangle, triangle)[None, None]
    total, weight = (torch.conv2d(x, kernel, stride=full, padding=window) for x in (grid, count))
    return (total / weight).flatten(1).t()


@pytest.mark.parametrize(
    ('shape', 'kwargs'),
    [
        ((224, 224), dict(drop_path_rate=0.5, out_indices=(0, 1, 2, 3))),
        ((197, 270), dict(out_indices=(0, 1, 2, 3), use_abs_pos_embed=True)),
        ((224, 224), dict(pad_small_map=True, out_after_downsample=True, out_indices=(1, 3))),
        ((128, 128), dict(window_size=4, stage_cfgs=dict(downsample_cfg=dict(kernel_size=3, stride=2)))),
        ((112, 112), dict(patch_size=2, stage_cfgs=dict(block_cfgs=dict(attn_cfgs=dict(qk_scale=0.1))))),
    ],
)
def test_equals_stock_swin_in_keys_outputs_and_gradients(shape, kwargs):
    model, stock = ours(**kwargs), SwinTransformer(ARCH, **{'drop_path_rate': 0.0, **kwargs})
    assert list(model.state_dict()) == list(stock.state_dict())
    stock.load_state_dict(model.state_dict())
    images, results = torch.randn(2, 3, *shape), []
    for backbone in (model, stock):
        torch.manual_seed(1)
        outs = backbone(images)
        sum(out.square().mean() for out in outs).backward()
        results.append((outs, [parameter.grad for parameter in backbone.parameters()]))
    assert_close(*results, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    ('patch_size', 'shape', 'window'),
    [
        (4, (96, 96), 3),
        (4, (160, 160), 5),
        (4, (128, 200), 4),
        (4, (70, 131), 3),
        (2, (48, 48), 3),
        (2, (80, 80), 5),
    ],
)
def test_small_input_equals_a_stock_swin_built_with_the_small_window(patch_size, shape, window):
    model = ours(patch_size=patch_size)
    stock = SwinTransformer(ARCH, patch_size=patch_size, window_size=window, drop_path_rate=0.0)
    assert model.total_stride == 8 * patch_size
    state = {**stock.state_dict(), **dict(model.named_parameters())}
    state.update({name: resampled(table, 7, window) for name, table in state.items() if TABLE in name})
    stock.load_state_dict(state)
    images = torch.randn(2, 3, *shape)
    assert_close(model(images), stock(images), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(('full', 'window'), [(7, 2), (7, 3), (7, 5), (7, 6), (12, 3), (12, 7), (16, 9)])
def test_every_entry_of_the_table_gets_gradient(full, window):
    table = torch.zeros((2 * full - 1) ** 2, 2, requires_grad=True)
    position_bias(table, full, window).sum().backward()
    assert (table.grad > 0).all()


def test_every_entry_gets_gradient_through_the_model():
    model = ours()
    model(torch.randn(2, 3, 96, 96))[0].square().mean().backward()
    tables = [parameter for name, parameter in model.named_parameters() if TABLE in name]
    assert len(tables) == 8 and all(table.grad.all() for table in tables)


def test_fused_attention_equals_stock_swin_in_outputs_and_input_gradients():
    """A frozen bias sends a CPU down the path that a GPU always takes."""
    model, stock = ours().requires_grad_(False), SwinTransformer(ARCH, drop_path_rate=0.0)
    stock.load_state_dict(model.state_dict())
    images = torch.randn(2, 3, 224, 256, requires_grad=True)
    outs = [backbone(images)[0] for backbone in (model, stock)]
    assert_close(*outs, atol=1e-4, rtol=1e-3)
    assert_close(*(torch.autograd.grad(out.square().sum(), images) for out in outs), atol=1e-4, rtol=1e-3)


def test_takes_inputs_down_to_one_token():
    assert ours()(torch.randn(1, 3, 9, 40))[0].shape == (1, 64, 1, 2)


def test_caches_leave_no_trace_in_the_model_and_survive_inference_mode():
    constants._cached.cache_clear()
    model, images = ours(), torch.randn(1, 3, 96, 96)
    before = list(model.state_dict()), [name for name, _ in model.named_buffers()]
    with torch.inference_mode():
        expected = model(images)[0]
    assert (list(model.state_dict()), [name for name, _ in model.named_buffers()]) == before
    out = copy.deepcopy(model)(images)[0]
    out.sum().backward()
    assert_close(out, expected)


def test_follows_dtype_and_device_moves_and_autocast():
    model, images = ours(), torch.randn(1, 3, 96, 96)
    expected = model(images)[0]
    with torch.autocast('cpu', torch.bfloat16):
        low = model(images)[0]
    low.sum().backward()
    assert_close(low.float(), expected, atol=0.05, rtol=0.05)
    assert_close(model.double()(images.double())[0].float(), expected, atol=1e-4, rtol=1e-3)
    assert model.to('meta')(images.double().to('meta'))[0].is_meta


def test_fake_tensors_do_not_enter_the_cache():
    constants._cached.cache_clear()
    with FakeTensorMode():
        position_bias(torch.zeros(169, 2), 7, 3)
    assert position_bias(torch.ones(169, 2), 7, 3).sum().item() == pytest.approx(2 * 81)


def test_cache_stays_bounded_over_many_shapes():
    model = AdaptiveSwinTransformer(dict(embed_dims=4, depths=(2,), num_heads=(1,)), out_indices=(0,)).eval()
    constants._cached.cache_clear()
    for windows in range(1, 50):
        model(torch.zeros(1, 3, 56, 28 * windows))
    info = constants._cached.cache_info()
    assert info.misses > info.maxsize == info.currsize


def test_compiles_to_one_graph_at_each_size():
    arch = dict(embed_dims=4, depths=(2, 1), num_heads=(1, 2))
    model = randomised(AdaptiveSwinTransformer(arch, out_indices=(1,), drop_path_rate=0.0))
    compiled = torch.compile(model, backend='eager', fullgraph=True, dynamic=False)
    for size in (24, 56):
        images = torch.randn(2, 3, size, size)
        outs = [run(images)[0] for run in (compiled, model)]
        assert_close(*outs)
        assert_close(*(torch.autograd.grad(out.square().sum(), model.parameters()) for out in outs))


def test_loads_a_checkpoint_with_another_window():
    state = ours().state_dict()
    state.update({name: torch.full_like(table, 0.5) for name, table in state.items() if TABLE in name})
    model = ours(window_size=12)
    model.load_state_dict(state)
    assert_close(model.stages[0].blocks[0].attn.w_msa.relative_position_bias_table, torch.full((529, 1), 0.5))


def test_loads_the_oldest_stock_layout():
    source, model = ours(), ours()
    state = {name.replace('norm3.', 'norm.'): value for name, value in source.state_dict().items()}
    model.load_state_dict({**state, 'stages.0.blocks.1.attn.attn_mask': torch.zeros(64, 49, 49)})
    assert_close(model.state_dict(), source.state_dict())


def test_refuses_an_attention_that_it_cannot_resize():
    with pytest.raises(SetupError, match='WindowMSAV2'):
        ours(stage_cfgs=dict(block_cfgs=dict(attn_cfgs=dict(window_msa=WindowMSAV2))))
