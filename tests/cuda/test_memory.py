"""The check before training, on a GPU that really runs out of memory."""

import gc
import re

import pytest
import torch
from mmpretrain.registry import MODELS

from mmet.errors import SetupError
from tests.engine.tiny import TinyNet, recorded, train

pytestmark = pytest.mark.cuda

SHARE_OF_GPU = 0.25


@MODELS.register_module(force=True)
class HungryNet(TinyNet):
    """In training, keeps ``ballast`` numbers for each pixel until the backward pass."""

    def __init__(self, ballast):
        super().__init__()
        self.ballast = ballast

    def forward(self, x):
        (features,) = super().forward(x)
        if not self.training:
            return (features,)
        ballast = features.mean() * x.new_zeros(x[:, 0].numel(), self.ballast)
        return (features + ballast.sum(),)


@pytest.fixture
def options():
    """A run whose batch of 64 needs over twice the memory that it may have, and only at the final size."""
    per_image = torch.cuda.get_device_properties(0).total_memory * SHARE_OF_GPU / 64
    gc.collect()
    torch.cuda.empty_cache()
    torch.cuda.set_per_process_memory_fraction(SHARE_OF_GPU)
    yield dict(
        model__backbone=dict(type='HungryNet', ballast=int(per_image / 4 / 24**2)),
        train_dataloader__batch_size=64,
        train_dataloader__dataset__length=512,
        train_cfg__curriculum=[dict(share=0.2, size=8), dict(share=0.8, size=24)],
        train_cfg__max_epochs=1,
    )
    torch.cuda.set_per_process_memory_fraction(1.0)
    gc.collect()
    torch.cuda.empty_cache()


def test_a_last_stage_that_does_not_fit_is_refused_at_the_start_and_the_advice_helps(tmp_path, options):
    # A hook that would end the run with another error, were a step taken.
    with pytest.raises(SetupError, match='size 24 would run out of GPU memory') as refusal:
        train(tmp_path / 'refused', **options, custom_hooks=[dict(type='Mishap', at=0)])
    fits = int(re.search(r'batch_size=(\d+)', str(refusal.value))[1])
    assert 1 < fits < 32
    options.update(train_dataloader__batch_size=fits, train_cfg__total_batch_size=64)
    assert train(tmp_path / 'advised', **options).epoch == 1


def test_the_largest_batch_that_fits_is_taken_and_the_total_stays(tmp_path, options):
    runner = train(tmp_path, **options, train_cfg__fit_batch_size=True)
    assert runner.epoch == 1 and runner.train_loop.plan.total_batch_size == 64
    assert 1 < len(recorded(runner).steps[-1]['paths']) < 32
