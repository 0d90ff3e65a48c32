"""Optimizer steps with each family's shipped recipe."""

import math
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

from mmet.engine.planning.settings import plan_from_config
from tests.models.tiny import (
    CONFIGS,
    FAMILIES,
    cpu_optimizer,
    initialised,
    tiny_config,
    train_at,
    without_drop_path,
)


@pytest.mark.parametrize('name', [*FAMILIES, 'mae/vit_b_pixel', 'et++/cswin_b', 'et++/swin_b_384'])
def test_every_parameter_learns_at_every_size(name):
    cfg = without_drop_path(tiny_config(name))
    model = initialised(cfg)
    optimizer = cpu_optimizer(cfg, model)
    sizes = plan_from_config(cfg, 1_281_167, model=model).curriculum.sizes
    for size in sizes:
        before = {key: p.clone() for key, p in model.named_parameters() if p.requires_grad}
        loss, idle = train_at(model, optimizer, size)
        assert math.isfinite(loss) and not idle
        assert not [key for key, old in before.items() if torch.equal(old, model.get_parameter(key))]


def test_every_family_trains_on_two_ranks(tmp_path):
    # The first interface is the loopback.
    environment = dict(os.environ, PYTHONPATH=str(CONFIGS.parent), GLOO_SOCKET_IFNAME=socket.if_indextoname(1))

    command = [sys.executable, str(Path(__file__).with_name('two_ranks.py')), str(tmp_path)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr[-3000:]
    first, second = (torch.load(tmp_path / f'{rank}.pt', weights_only=True) for rank in (0, 1))
    for name in FAMILIES:
        assert first[name]['loss'] != second[name]['loss'], name
        assert torch.equal(first[name]['weights'], second[name]['weights']), name
        assert not torch.equal(first[name]['weights'], first[name]['start']), name


@pytest.mark.parametrize('name', FAMILIES[1:-1])
def test_linear_weights_start_from_a_normal_of_two_hundredths(name):
    model = initialised(tiny_config(name))
    layers = {key: layer for key, layer in model.named_modules() if isinstance(layer, nn.Linear)}
    for key, layer in layers.items():
        standard_error = 0.02 / math.sqrt(2 * layer.weight.numel())
        assert layer.weight.std().item() == pytest.approx(0.02, abs=5 * standard_error), key
        assert layer.bias is None or not layer.bias.any(), key
    positions = [p for key, p in model.named_parameters() if key.endswith(('_table', 'pos_embed', 'cls_token'))]
    assert all(0.01 < parameter.std() < 0.03 for parameter in positions)


@pytest.mark.parametrize('name', FAMILIES)
def test_only_weight_matrices_kernels_and_bias_tables_decay(name):
    cfg = tiny_config(name)
    model = initialised(cfg)
    decay = {
        p: group['weight_decay'] for group in cpu_optimizer(cfg, model).optimizer.param_groups for p in group['params']
    }
    for key, parameter in model.named_parameters():
        if parameter.requires_grad:
            assert decay[parameter] == (0.05 if key.endswith(('.weight', '_table')) and parameter.ndim > 1 else 0), key


@pytest.mark.parametrize(
    ('name', 'rate', 'depth'),
    [('finetune/cswin_b_224', 0.9, 4), ('finetune/convnext_b_384', 0.8, 7), ('mae/vit_b_finetune', 0.65, 3)],
)
def test_fine_tuning_takes_smaller_steps_in_earlier_layers(name, rate, depth):
    cfg = tiny_config(name)
    cfg.model.backbone.init_cfg = None
    groups = cpu_optimizer(cfg, initialised(cfg)).optimizer.param_groups
    lr = {group['param_name']: group['lr'] for group in groups}
    peak = cfg.optim_wrapper.optimizer.lr
    assert lr['head.fc.weight'] == peak
    assert groups[0]['lr'] == min(lr.values()) == pytest.approx(peak * rate**depth)


def test_label_smoothing_under_mixup_is_torchs():
    model = initialised(tiny_config('et++/swin_t'))
    logits, mixed = torch.randn(4, 1000), torch.zeros(4, 1000)
    mixed[:, 3], mixed[:, 7] = 0.7, 0.3
    expected = nn.functional.cross_entropy(logits, mixed, label_smoothing=0.1)
    torch.testing.assert_close(model.head.loss_module(logits, mixed, avg_factor=4), expected)
