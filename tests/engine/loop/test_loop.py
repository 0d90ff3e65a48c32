import json
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.engine.tiny import assert_same_weights, load, log_of, progress_before_each, recorded, train

SGD = dict(optim_wrapper__optimizer=dict(_delete_=True, type='SGD', lr=0.1))


def test_every_batch_has_its_steps_size_and_strength(run):
    steps = recorded(run).steps
    progress = progress_before_each(steps)
    assert progress[-1] == pytest.approx(1, abs=0.5 / 24)
    for step, share in zip(steps, progress):
        assert list(step['strengths']) == pytest.approx([share])
    starts = {size: progress[[step['size'] for step in steps].index(size)] for size in (8, 16, 24)}
    assert starts == pytest.approx({8: 0, 16: 0.2, 24: 0.6}, abs=0.01)


def test_each_pass_sees_every_image_once(run):
    seen = [int(path) for step in recorded(run).steps for path in step['paths']]
    assert len(seen) > 12 * 48
    assert (np.sort(np.reshape(seen[: 12 * 48], (12, 48))) == np.arange(48)).all()


def test_epochs_are_equivalent_epochs_validated_at_the_current_size(run):
    history = [json.loads(line) for line in (Path(run.work_dir) / 'history.jsonl').read_text().splitlines()]
    assert [line['compute'] for line in history] == pytest.approx([1, 2, 3, 4], abs=0.5 / 6)
    assert [line['size'] for line in history] == [16, 16, 24, 24]
    validated = [shape[-1] for training, *shape in recorded(run).inputs if not training]
    assert validated == [16] * 8 + [24] * 8  # With and without the EMA.
    assert history[-1]['metrics']['accuracy/top1'] == 100
    assert 'size: 16  accuracy/top1' in log_of(run)
    assert [load(Path(run.work_dir) / f'epoch_{n}.pth')['meta']['iter'] for n in (1, 4)] == [
        history[0]['step'],
        run.iter,
    ]


def test_workers_do_not_change_a_run(run, tmp_path):
    assert_same_weights(run, train(tmp_path), rtol=0, atol=0)


def test_accumulation_gives_the_update_of_the_whole_batch(tmp_path):
    whole = train(tmp_path / 'whole', **SGD)
    parts = train(
        tmp_path / 'parts',
        train_dataloader__batch_size=3,
        train_cfg__total_batch_size=8,
        custom_hooks=[dict(type='Recorder'), dict(type='EMAHook')],
        **SGD,
    )
    assert_same_weights(whole, parts, rtol=1e-4, atol=1e-6)
    micro_batches = {(shape[-1], shape[0]) for training, *shape in recorded(parts).inputs if training}
    assert micro_batches == {(8, 8), (16, 4), (24, 3), (24, 2)}
    assert load(tmp_path / 'parts/epoch_4.pth')['ema_state_dict']['steps'] == parts.iter == whole.iter


def test_accumulative_counts_feeds_the_total_batch_and_auto_scale_lr_sees_it(tmp_path):
    runner = train(
        tmp_path,
        optim_wrapper__accumulative_counts=2,
        auto_scale_lr=dict(enable=True, base_batch_size=4),
        param_scheduler=None,
    )
    assert runner.train_loop.plan.total_batch_size == 16
    assert {step['lr'] for step in recorded(runner).steps} == {0.04}
    assert runner.optim_wrapper.optimizer.state_dict()['state'][0]['step'] == runner.iter


def test_et_crops_on_the_batch_and_counts_passes(tmp_path):
    pipeline = [dict(type='LoadTiny'), dict(type='PackInputs')]
    runner = train(
        tmp_path,
        train_cfg__curriculum='et',
        train_cfg__max_epochs=5,
        train_dataloader__dataset__pipeline=pipeline,
        data_preprocessor__type='CurriculumDataPreprocessor',
        data_preprocessor__low_freq_crop=True,
    )
    assert {step['size'] for step in recorded(runner).steps} == {24}
    assert [shape[-1] for training, *shape in recorded(runner).inputs if training] == [18] * 18 + [20] * 6 + [24] * 6


def test_compile_makes_one_graph_for_each_size(run, tmp_path):
    graphs = []

    @torch._dynamo.register_backend
    def counting_backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    assert_same_weights(run, train(tmp_path, compile=dict(backend='counting_backend')))
    assert len(graphs) == 3


def test_hooks_can_iterate_the_loader(tmp_path):
    hooks = [dict(type='Recorder'), dict(type='PreciseBNHook', num_samples=16, interval=2)]
    runner = train(tmp_path, model__backbone__norm=True, custom_hooks=hooks)
    assert sum(training for training, *_ in recorded(runner).inputs) == runner.iter + 4
