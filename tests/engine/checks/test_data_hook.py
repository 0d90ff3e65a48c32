from unittest import mock

import numpy as np
import pytest
from mmpretrain.registry import TRANSFORMS
from PIL import Image

from mmet.engine.checks.data_hook import DataChecksHook
from tests.engine.checks.looks import build, look, photo, write
from tests.engine.config.ordinary import write_config


@TRANSFORMS.register_module(force=True)
class OwnNoise:
    """Has a generator of its own, which any call moves on."""

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def __call__(self, results):
        return dict(results, img=results['img'] // 2 + np.uint8(self.rng.integers(50) + np.random.randint(50)))


def coloured(rng, label):
    image = photo(rng) // 4
    image[..., 2 * label] += 190  # Blue, then red.
    return image


def trained(root, work_dir, options=None, hook=True, changes=''):
    options = {'randomness.seed': 0, 'train_dataloader.batch_size': 8, **(options or {})}
    runner = build(root, work_dir, options, write_config(root.parent, changes))
    if hook:
        runner.register_hook(DataChecksHook())
    with mock.patch.object(runner.logger, 'warning') as warning:
        runner.train()
    return runner, [call.args[0] for call in warning.call_args_list]


def test_the_run_is_bit_for_bit_the_same(tmp_path):
    root, changes = write(tmp_path / 'data'), "train_pipeline.insert(1, dict(type='OwnNoise'))"
    first, second = (trained(root, tmp_path / str(hook), None, hook, changes)[0].model for hook in (True, False))
    assert all(value.equal(second.state_dict()[key]) for key, value in first.state_dict().items())
    assert (tmp_path / 'True/samples.png').is_file()


@pytest.mark.parametrize('part', ['Survey', 'find_copies', 'draw_samples', 'atomic_write', 'near_chance'])
def test_a_check_that_fails_costs_no_run(tmp_path, monkeypatch, part):
    monkeypatch.setattr(f'mmet.engine.checks.data_hook.{part}', lambda *_: 1 / 0)
    assert trained(write(tmp_path / 'data'), tmp_path / 'run')[0].epoch == 1


def test_the_sheet_shows_each_stage_in_true_colours(tmp_path):
    options = {'train_dataloader.dataset.pipeline.2': dict(type='RandomFlip', prob=0.0, _delete_=True)}
    runner = build(write(tmp_path / 'data', coloured), tmp_path / 'run', options)
    assert look(runner) == []
    sheet = np.asarray(Image.open(tmp_path / 'run/samples.png'))
    rows = np.split(sheet, len(runner.train_loop.plan.stages) + 1)
    for row in rows:
        assert [row[90, 170 + 150 * column].argmax() for column in range(8)] == [2, 0] * 4
    distinct = [len(np.unique(row[30:150, 100:236], axis=1)[0]) for row in rows[:-1]]
    assert distinct == sorted(set(distinct))  # A smaller size has coarser pixels.


@pytest.mark.parametrize('validate', [True, False])
def test_a_run_that_ends_near_chance_says_so(tmp_path, validate):
    options = {'train_cfg.max_epochs': 6, 'optim_wrapper.optimizer.lr': 0.1}
    options |= {} if validate else dict(val_dataloader=None, val_cfg=None, val_evaluator=None)
    root = write(tmp_path / 'data', coloured)
    assert not [text for text in trained(root, tmp_path / 'good', options)[1] if 'chance' in text]
    root = write(tmp_path / 'blank', lambda rng, label: np.zeros((48, 48), np.uint8))
    warnings = trained(root, tmp_path / 'bad', options)[1]
    assert any('load as one colour' in text for text in warnings)
    assert warnings[-1].startswith('The run ends near chance') and 'warnings before the first step' in warnings[-1]
