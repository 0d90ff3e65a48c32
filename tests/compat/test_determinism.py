from contextlib import nullcontext
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from mmpretrain.models import VisionTransformer

from mmet.compat.determinism import deterministic_resizing
from tests.models.tiny import TINY


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def resizes_in_backward(tensor):
    nodes, seen = [tensor.grad_fn], set()
    while nodes:
        seen.add(node := nodes.pop())
        nodes += [parent for parent, _ in node.next_functions if parent is not None and parent not in seen]
    return any('Upsample' in node.name() for node in seen)


@pytest.mark.parametrize(
    'options',
    [
        dict(size=(6, 10), mode='bicubic', align_corners=False),
        dict(size=6, mode='bicubic', antialias=True),
        dict(scale_factor=(6.1 / 14, 20.1 / 12), mode='bicubic'),
        dict(size=(24, 5), mode='bilinear', align_corners=True),
        dict(size=7, mode='linear'),
    ],
)
def test_the_values_and_gradients_are_torchs(deterministic, options):
    source = torch.randn(2, 3, *(14, 12)[options['mode'] == 'linear' :], requires_grad=True)
    expected = F.interpolate(source, **options)
    with deterministic_resizing():
        found = F.interpolate(source, **options)
    assert resizes_in_backward(expected) and not resizes_in_backward(found)
    weights = torch.randn_like(found)
    results = [(out, torch.autograd.grad(out, source, weights)) for out in (found, expected)]
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-5)


def test_a_stock_vit_is_changed_only_inside(deterministic):
    model, images = VisionTransformer(**TINY['VisionTransformer']), torch.randn(1, 3, 96, 96)
    with deterministic_resizing():
        assert not resizes_in_backward(model(images)[0])
    assert resizes_in_backward(model(images)[0])


def test_another_librarys_patch_stays_in_force(deterministic, monkeypatch):
    model = VisionTransformer(**TINY['VisionTransformer'])
    monkeypatch.setattr(F, 'interpolate', theirs := mock.Mock(wraps=F.interpolate))
    for context in (nullcontext(), deterministic_resizing()):
        theirs.reset_mock()
        with context:
            model(torch.randn(1, 3, 96, 96))
        assert theirs.called and F.interpolate is theirs
