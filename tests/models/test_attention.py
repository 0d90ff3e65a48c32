import pytest
import torch
import torch.nn.functional as F
from mmpretrain.registry import MODELS

from tests.models.tiny import TINY


@pytest.mark.parametrize('kind', ['AdaptiveSwinTransformer', 'CSWinTransformer', 'PyramidVisionTransformerV1'])
def test_only_large_windows_go_to_the_fused_kernel_and_both_ways_agree(kind, monkeypatch):
    model, keys, fused = MODELS.build(dict(TINY[kind], type=kind)).eval(), [], F.scaled_dot_product_attention
    monkeypatch.setattr(F, 'scaled_dot_product_attention', lambda q, k, v, **kw: keys.append(k) or fused(q, k, v, **kw))
    images = torch.randn(1, 3, 96, 96)
    with torch.no_grad():
        plain = model(images)
        assert not keys
        model(torch.randn(1, 3, 224, 224))
        assert min(key.shape[2] for key in keys) == 49
        monkeypatch.setattr('mmet.models.backbones.layers.MIN_FUSED_KEYS', 0)
        torch.testing.assert_close(model(images), plain, rtol=1e-4, atol=1e-4)
