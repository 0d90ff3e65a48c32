import re
from types import SimpleNamespace

import pytest
import torch
from mmengine.runner import Runner
from mmpretrain.registry import MODELS

from mmet.engine.config.reading import load_config
from mmet.engine.hardware.memory import step_memory
from mmet.engine.planning.settings import build_model
from mmet.errors import SetupError
from tests.engine.tiny import HARD, TinyNet, assert_same_checkpoint, recorded, tiny_config, train

BIG_BATCH = dict(train_dataloader__batch_size=16, train_cfg__total_batch_size=16)


@MODELS.register_module(force=True)
class HungryNet(TinyNet):
    """Runs out of memory in the backward pass, on more pixels than ``images`` of the final size have."""

    def __init__(self, images, message=None, **kwargs):
        super().__init__(**kwargs)
        self.pixels, self.message, self.most = images * 24 * 24, message, 0

    def forward(self, x):
        (features,) = super().forward(x)
        self.most = max(self.most, len(x))
        if features.requires_grad and x[:, 0].numel() > self.pixels:
            features.register_hook(self.overflow)
        return (features,)

    def overflow(self, grad):
        raise RuntimeError(self.message) if self.message else torch.cuda.OutOfMemoryError('out of memory')


@pytest.fixture
def like_a_gpu(monkeypatch):
    monkeypatch.setattr('mmet.engine.hardware.memory.recovers_from_overflow', lambda device: True)


def hungry(images):
    return dict(BIG_BATCH, model__backbone=dict(type='HungryNet', images=images))


def test_a_last_stage_that_would_not_fit_stops_the_first_with_a_batch_size_that_does(tmp_path, like_a_gpu):
    runner = Runner.from_cfg(tiny_config(tmp_path, **hungry(7)))
    with pytest.raises(SetupError, match='size 24 would run out of GPU memory, with 16 images') as error:
        runner.train()
    assert runner.iter == 0
    advice = dict(re.findall(r'([a-z_]+\.[a-z_]+)=(\d+)', str(error.value)))
    assert advice == {'train_dataloader.batch_size': '7', 'train_cfg.total_batch_size': '16'}
    train(tmp_path, **{**hungry(7), 'train_dataloader__batch_size': 7})
    with pytest.raises(SetupError, match='on one image'):
        train(tmp_path / 'none', **hungry(0.5))


def test_the_largest_batch_that_fits_is_taken_on_request_and_the_total_stays(tmp_path, like_a_gpu):
    runner = train(tmp_path, **{**hungry(9), 'train_dataloader__batch_size': 2}, train_cfg__fit_batch_size=True)
    assert runner.train_loop.plan.total_batch_size == 16
    assert {(shape[-1], shape[0]) for training, *shape in recorded(runner).inputs if training} == {
        (8, 16),
        (16, 16),
        (24, 8),
    }


def test_the_search_goes_up_from_the_configs_batch_and_understands_cudnn(tmp_path, like_a_gpu):
    backbone = dict(
        type='HungryNet', images=20, message='FIND was unable to find an engine to execute this computation'
    )
    options = dict(train_cfg__curriculum='baseline', train_cfg__max_epochs=1, train_cfg__total_batch_size=256)
    options.update(model__backbone=backbone, train_dataloader__dataset__length=256, train_cfg__fit_batch_size=True)
    runner = train(tmp_path, **options)
    assert (len(recorded(runner).steps[0]['paths']), runner.model.backbone.most) == (20, 32)
    backbone['message'] = 'a fault of another kind'
    with pytest.raises(RuntimeError, match='another kind'):
        train(tmp_path / 'other', **options)


def test_the_trial_disturbs_no_weight_statistic_or_seed(tmp_path, request):
    options = dict(HARD, train_cfg__max_epochs=1, custom_hooks=[dict(type='EMAHook')])
    train(tmp_path / 'untried', **options)
    request.getfixturevalue('like_a_gpu')
    train(tmp_path / 'tried', **options)
    assert_same_checkpoint(tmp_path / 'untried/epoch_1.pth', tmp_path / 'tried/epoch_1.pth')


def test_the_estimate_for_resnet50_is_near_its_known_activations():
    model = build_model(load_config('et++/resnet50.py'))
    need = step_memory(model, (96, 96))
    per_image = (need(130) - need(2)) / 128
    assert per_image * (224 / 96) ** 2 == pytest.approx(82 * 2**20, rel=0.05)  # 21.5M floats at 224.


def test_too_little_shared_memory_stops_the_run_and_fewer_workers_clear_it(tmp_path, monkeypatch):
    batch = 8 * 3 * 24 * 24
    monkeypatch.setattr('shutil.disk_usage', lambda path: SimpleNamespace(free=3 * batch))
    options = dict(train_cfg__max_epochs=1, train_cfg__fit_workers=False)
    with pytest.raises(SetupError, match=r'--shm-size.*num_workers=1\.'):
        train(tmp_path, train_dataloader__num_workers=4, **options)
    train(tmp_path, train_dataloader__num_workers=1, **options)
