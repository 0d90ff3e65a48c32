import argparse
import json
import math
import re
import zlib

import numpy as np
import pytest
import torch
from mmengine.config import Config
from mmpretrain.registry import MODELS

from mmet.cli import main
from mmet.compat.configs import shipped_config
from mmet.errors import CheckpointError
from mmet.weights import convert_checkpoint
from mmet.weights.converting import fit_authors_state

REFERENCES = ['resnet50', 'convnext_t', 'deit_s', 'swin_t', 'cswin_t', 'pvt_t', 'caformer_s18']

# Config: (its reference, depths, each stage's width over the reference's, published parameter count).
OTHER_SIZES = {
    'convnext_s': ('convnext_t', (3, 3, 27, 3), [1] * 4, 50_223_688),
    'convnext_b': ('convnext_t', (3, 3, 27, 3), [4 / 3] * 4, 88_591_464),
    'convnext_l': ('convnext_t', (3, 3, 27, 3), [2] * 4, 197_767_336),
    'deit_t': ('deit_s', (12,), [1 / 2] * 4, 5_717_416),
    'swin_s': ('swin_t', (2, 2, 18, 2), [1] * 4, 49_606_258),
    'swin_b': ('swin_t', (2, 2, 18, 2), [4 / 3] * 4, 87_768_224),
    'cswin_s': ('cswin_t', (2, 4, 32, 2), [1] * 4, 34_643_304),
    'cswin_b': ('cswin_t', (2, 4, 32, 2), [3 / 2] * 4, 77_382_184),
    'cswin_l': ('cswin_t', (2, 4, 32, 2), [9 / 4] * 4, 173_262_664),
    'pvt_s': ('pvt_t', (3, 4, 6, 3), [1] * 4, 24_485_864),
    'pvt_m': ('pvt_t', (3, 4, 18, 3), [1] * 4, 44_208_104),
    'pvt_l': ('pvt_t', (3, 8, 27, 3), [1] * 4, 61_369_320),
    'caformer_s36': ('caformer_s18', (3, 12, 18, 3), [1] * 4, 39_297_102),
    'caformer_m36': ('caformer_s18', (3, 12, 18, 3), [3 / 2, 3 / 2, 6 / 5, 9 / 8], 56_204_878),
}
BLOCK = re.compile(r'(stages\.(\d)|layers\.(\d)\.blocks|stage(\d)|block(\d)|blocks)\.(\d+)\.(.*)')
TINY_DEIT = dict(_delete_=True, embed_dims=12, num_layers=12, num_heads=2, feedforward_channels=48)


@pytest.fixture(autouse=True)
def no_random_initialisation(monkeypatch):
    """Drawing weights that are about to be replaced is most of the cost of building a large model."""
    for name in ('kaiming_uniform_', 'trunc_normal_'):
        monkeypatch.setattr(torch.nn.init, name, lambda tensor, *args, **kwargs: tensor)
    monkeypatch.setattr('timm.models.metaformer.trunc_normal_', lambda tensor, **kwargs: tensor)


def reference(shared, name):
    return json.loads((shared / 'reference' / f'{name}.json').read_text())


def build(name, **options):
    cfg = Config.fromfile(shipped_config(f'_base_/models/{name}.py'))
    cfg.merge_from_dict(options)
    return MODELS.build(cfg.model)


def draw(name, shape):
    return np.random.RandomState(zlib.crc32(name.encode())).standard_normal(shape)


def formula_weight(key, shape):
    z = draw(key, shape)
    if len(shape) > 1:
        value = z / math.sqrt(math.prod(shape[1:]))
    else:
        value = 1 + 0.1 * z.clip(-3, 3) if key.endswith(('weight', 'scale', 'running_var')) else 0.1 * z
    return torch.from_numpy(value).float()


def resized_shapes(shapes, depths, ratios):
    """Work out the authors' layout of another size from that of the reference, with none of our code."""
    resized = {}
    for key, shape in shapes.items():
        keys, stage = [key], 3
        if block := BLOCK.fullmatch(key):
            stage = int(block[2] or block[3] or 0) if not (block[4] or block[5]) else int(block[4] or block[5]) - 1
            keys = [f'{block[1]}.{index}.{block[7]}' for index in range(depths[stage])]
        stages = [stage] * len(shape)
        if between := re.match(r'downsample_layers\.(\d)\.(pre_norm)?', key):
            stage = int(between[1])
            stages = [stage - bool(between[2]), stage - 1, stage, stage]
        is_width = [side >= 32 and side not in (169, 197, 1000) for side in shape]
        if key.endswith('bias_table'):
            is_width[1] = True
        new_shape = [round(side * ratios[s]) if wide else side for side, s, wide in zip(shape, stages, is_width)]
        resized.update(dict.fromkeys(keys, new_shape))
    return resized


@pytest.mark.parametrize('name', REFERENCES)
def test_converted_formula_weights_give_the_authors_logits(shared, tmp_path, name):
    expected = reference(shared, name)
    state = {key: formula_weight(key, shape) for key, shape in expected['shapes'].items()}
    state.update({key: torch.zeros(1, dtype=torch.long) for key in expected['derived']})
    torch.save({'model': state}, tmp_path / 'in.pth')
    assert main(['convert', f'et++/{name}.py', str(tmp_path / 'in.pth'), str(tmp_path / 'out.pth')]) == 0

    model = build(name).eval()
    model.load_state_dict(torch.load(tmp_path / 'out.pth', weights_only=True)['state_dict'], strict=True)
    for size, logits in expected['logits'].items():
        with torch.no_grad():
            output = model(torch.from_numpy(draw('input', (1, 3, int(size), int(size)))).float())
        np.testing.assert_allclose(output[0, :16], logits, atol=1e-3, rtol=0)
    for path in tmp_path.iterdir():
        path.unlink()


@pytest.mark.parametrize('name', OTHER_SIZES)
def test_every_other_size_converts(shared, name):
    source, depths, ratios, parameters = OTHER_SIZES[name]
    shapes = resized_shapes(reference(shared, source)['shapes'], depths, ratios)
    fit = fit_authors_state({key: torch.empty(shape) for key, shape in shapes.items()}, build(name), 'in.pth')
    assert sum(tensor.numel() for tensor in fit.state.values()) == parameters
    assert not fit.resized


@pytest.fixture
def authors_file(shared, tmp_path):
    """A narrow DeiT as the authors' script saves it: trained weights of 1, EMA weights of 2."""
    shapes = resized_shapes(reference(shared, 'deit_s')['shapes'], (12,), [1 / 32] * 4)
    content = {
        'model': {f'module.{key}': torch.full(shape, 1.0) for key, shape in shapes.items()},
        'model_ema': {key: torch.full(shape, 2.0) for key, shape in shapes.items()},
        'optimizer': {'param_groups': [{'lr': np.float64(1e-3)}]},
        'args': argparse.Namespace(model='deit'),
    }
    torch.save(content, tmp_path / 'in.pth')
    return tmp_path / 'in.pth'


def tiny_deit(**options):
    return build('deit_s', **{'model.backbone.arch': TINY_DEIT, 'model.head.in_channels': 12, **options})


@pytest.mark.parametrize(('ema', 'value'), [(True, 2), (False, 1)])
def test_a_full_training_checkpoint_converts_for_a_larger_input(authors_file, tmp_path, ema, value):
    model = tiny_deit(**{'model.backbone.img_size': 384})
    summary = convert_checkpoint(model, authors_file, tmp_path / 'out.pth', ema)
    state = torch.load(tmp_path / 'out.pth', weights_only=True)['state_dict']
    assert state['backbone.pos_embed'].shape == (1, 577, 12)
    assert all(torch.allclose(tensor, torch.tensor(float(value)), atol=1e-4) for tensor in state.values())
    assert 'Resized: backbone.pos_embed' in summary


def test_a_mismatch_is_explained_and_nothing_is_written(authors_file, tmp_path):
    output = tmp_path / 'out.pth'
    causes = {
        'holds a DeiT.*builds a ResNet': build('resnet50'),
        'with another shape': build('deit_t'),
        'model.head.num_classes=1000': tiny_deit(**{'model.head.num_classes': 10}),
    }
    for cause, model in causes.items():
        with pytest.raises(CheckpointError, match=cause):
            convert_checkpoint(model, authors_file, output)
    assert not output.exists()

    with pytest.raises(CheckpointError, match='is being read'):
        convert_checkpoint(tiny_deit(), authors_file, authors_file)
    convert_checkpoint(tiny_deit(), authors_file, output)
    with pytest.raises(CheckpointError, match="already in MMPretrain's layout"):
        convert_checkpoint(tiny_deit(), output, tmp_path / 'again.pth')
