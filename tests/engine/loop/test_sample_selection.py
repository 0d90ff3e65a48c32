"""Replay and InfoBatch under the loop."""

import json

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from mmengine.runner import Runner
from mmpretrain.structures import DataSample

from mmet.curriculum import SampleStage
from mmet.datasets.loading.sampler import Ticket
from mmet.engine.loop.sample_losses import SampleLosses
from mmet.engine.planning.settings import build_model
from tests.engine.tiny import Interrupted, recorded, tiny_config, train


def train_with_replay(work_dir, log, **options):
    cfg = tiny_config(work_dir, train_dataloader__num_workers=2, **options)
    inner = cfg.train_dataloader.dataset
    inner.pipeline[0]['log'] = str(log)
    cfg.train_dataloader.dataset = dict(type='ReplayBufferDataset', dataset=inner, n_buffer=[3, 1, 0])
    runner = Runner.from_cfg(cfg)
    runner.train()
    return runner


def loads_in(log):
    """The (progress, index) of each run of the pipeline, without those of the check before the first step."""
    return sorted((progress, index) for index, progress in map(json.loads, log.open()) if progress < 1)


def test_replay_keeps_the_plan_and_the_fresh_samples_even_across_a_resume(tmp_path):
    runner = train_with_replay(tmp_path / 'whole', tmp_path / 'whole.log')
    plan, steps, loads = runner.train_loop.plan, recorded(runner).steps, loads_in(tmp_path / 'whole.log')
    assert [stage.steps for stage in plan.stages] == [43, 22, 9]
    assert [(step['size'], len(step['paths'])) for step in steps] == [(8, 8)] * 43 + [(16, 8)] * 22 + [(24, 8)] * 9
    assert len(loads) == 43 * 2 + 22 * 4 + 9 * 8
    assert sorted(index for _, index in loads[:48]) == list(range(48))

    with pytest.raises(Interrupted):
        train_with_replay(tmp_path / 'cut', tmp_path / 'cut.log', custom_hooks=[dict(type='Mishap', at=50)])
    resumed = train_with_replay(tmp_path / 'cut', tmp_path / 'resumed.log', resume=True)
    start = plan.progress(plan.steps_at(1))
    assert loads_in(tmp_path / 'resumed.log') == [load for load in loads if load[0] >= start]
    assert resumed.iter == runner.iter


def test_infobatch_drops_steps_keeps_full_batches_and_still_learns(tmp_path, run):
    every_9 = dict(type='CheckpointHook', by_epoch=False, interval=9)
    runner = train(tmp_path, train_cfg__infobatch=dict(), default_hooks__checkpoint=every_9)
    steps, plain = recorded(runner).steps, recorded(run).steps
    assert {len(step['paths']) for step in steps} == {8} and 0.7 < len(steps) / len(plain) < 0.9
    assert [step['lr'] for step in steps] == [plain[step['iter']]['lr'] for step in steps]
    last = json.loads((tmp_path / 'history.jsonl').read_text().splitlines()[-1])
    assert last['compute'] == pytest.approx(sum(8 / 48 * (step['size'] / 24) ** 2 for step in steps))
    assert (last['progress'], last['metrics']['accuracy/top1']) == (1, 100)
    assert sorted(int(path.stem[5:]) // 9 for path in tmp_path.glob('iter_*.pth')) == [1, 2, 3, 4, 5, 6, 7, 8, 8]


@pytest.mark.parametrize('preprocessor', ['ClsDataPreprocessor', 'CurriculumDataPreprocessor'])
def test_a_mixed_image_is_weighted_by_and_counts_for_both_sources(tmp_path, preprocessor, monkeypatch):
    mixup = dict(augments=[dict(type='Mixup', alpha=1.0)])
    model = build_model(tiny_config(tmp_path, model__train_cfg=mixup, data_preprocessor__type=preprocessor))
    partner, labels = torch.tensor([1, 2, 3, 0]), torch.tensor([0, 1, 2, 0])
    monkeypatch.setattr(np.random, 'beta', lambda *_: 0.7)
    monkeypatch.setattr(torch, 'randperm', lambda *_, **__: partner)
    images = torch.randint(0, 255, (4, 3, 8, 8), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)
    weights, indices = np.float32([1, 2, 1, 1]), np.array([10, 11, 12, 13])
    ticket = Ticket(SampleStage(8, 8), indices, indices, indices > 0, False, weights, 1.0, True)

    watcher = SampleLosses(model)
    with watcher.watching(ticket):
        batch = dict(inputs=images, data_samples=[DataSample().set_gt_label(int(label)) for label in labels])
        data = model.data_preprocessor(batch, True)
        loss = model(**data, mode='loss')['loss']

    logits = model(data['inputs']).detach()
    each = 0.7 * F.cross_entropy(logits, labels, reduction='none')
    each += 0.3 * F.cross_entropy(logits, labels[partner], reduction='none')
    assert loss.item() == pytest.approx((each * torch.tensor([1.3, 1.7, 1, 1])).mean().item())
    seen, losses = watcher.gather(None)
    assert seen.tolist() == [10, 11, 12, 13]
    assert losses == pytest.approx((0.7 * each + 0.3 * each.roll(1)).numpy())
