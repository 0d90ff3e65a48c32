import pytest
from mmengine.registry import DefaultScope
from torch.optim import AdamW

from benchmarks.step import CONFIGS, Trainer
from mmet.engine.config.optimizer import use_optimizer
from mmet.engine.config.reading import load_config
from mmet.engine.optim.fused import has_fused_kernel
from mmet.engine.planning.settings import build_model
from tests.models.tiny import WIDTHS

# As deep as the shipped models, so with as many tensors, but narrow.
NARROW = {
    'et++/swin_t.py': dict(embed_dims=4, depths=(2, 2, 6, 2), num_heads=(1, 2, 2, 4)),
    'et++/convnext_t.py': dict(channels=WIDTHS, depths=(3, 3, 9, 3)),
    'et++/caformer_s18.py': dict(embed_dims=WIDTHS, depths=(3, 3, 9, 3)),
}


@pytest.mark.skipif(not has_fused_kernel(AdamW, 'cpu'), reason='this torch has no fused AdamW for a CPU')
@pytest.mark.parametrize('name', CONFIGS)
def test_a_step_has_at_most_200_operators_besides_forward_and_backward(name):
    cfg = load_config(name)
    cfg.model.backbone.arch, cfg.model.head.in_channels = NARROW[name], 32
    counts = {}
    with DefaultScope.overwrite_default_scope('mmpretrain'):
        for lean in (False, True):
            trainer = Trainer(cfg, build_model(cfg), images=2, lean=lean)
            trainer.step()
            counts[lean] = trainer.operators()
    assert counts[True] <= 200 and counts[False] > 1500


@pytest.mark.skipif(not has_fused_kernel(AdamW, 'cpu'), reason='this torch has no fused AdamW for a CPU')
def test_with_muon_a_step_of_swin_t_has_at_most_400():
    cfg = load_config('et++/swin_t.py')
    cfg.model.backbone.arch, cfg.model.head.in_channels = NARROW['et++/swin_t.py'], 32
    list(use_optimizer(cfg, 'muon'))
    with DefaultScope.overwrite_default_scope('mmpretrain'):
        trainer = Trainer(cfg, build_model(cfg), images=2, lean=True)
        trainer.step()
        assert 15 * 15 < trainer.operators() <= 400  # It has 15 shapes, and each takes 15 products.
