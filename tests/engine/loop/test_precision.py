import pytest
import torch
from mmengine.optim import AmpOptimWrapper, OptimWrapper
from mmengine.registry import OPTIM_WRAPPERS

from tests.engine.tiny import assert_same_weights, log_of, train

SGD = dict(optim_wrapper__optimizer=dict(_delete_=True, type='SGD', lr=0.1))


@OPTIM_WRAPPERS.register_module(force=True)
class CpuAmpOptimWrapper(AmpOptimWrapper):
    """mmengine's AMP code, scaler included, on the CPU."""

    def __init__(self, **kwargs):
        OptimWrapper.__init__(self, **kwargs)
        scaler = getattr(torch.amp, 'GradScaler', None)
        self.loss_scaler = scaler('cpu') if scaler else torch.cuda.amp.GradScaler(enabled=False)
        self.cast_dtype, self._scale_update_param = torch.bfloat16, None


@pytest.mark.skipif(torch.cuda.is_available(), reason='the twin of the path that a GPU runs for real')
def test_mixed_precision_with_accumulation_and_clipping_tracks_full_precision(tmp_path):
    options = dict(
        train_dataloader__batch_size=4,
        train_cfg__total_batch_size=8,
        optim_wrapper__clip_grad=dict(max_norm=0.5),
        **SGD,
    )
    full = train(
        tmp_path / 'full',
        optim_wrapper__type='AmpOptimWrapper',
        optim_wrapper__loss_scale='dynamic',
        **options,
    )
    assert 'training in full precision' in log_of(full)
    mixed = train(tmp_path / 'mixed', optim_wrapper__type='CpuAmpOptimWrapper', **options)
    assert_same_weights(full, mixed, rtol=0, atol=0.02)
    assert not torch.equal(full.model.head.fc.weight, mixed.model.head.fc.weight)
