import csv
import json

import numpy as np
import pytest
import torch
from mmengine.config import Config
from mmengine.model import BaseModule
from mmengine.runner import Runner
from mmpretrain.registry import MODELS, TRANSFORMS
from PIL import Image

from mmet.analysis.checkpoints import SavedRun
from mmet.analysis.cka import linear_cka
from mmet.analysis.frequencies import Accuracies, FrequencyStudy, study_frequencies
from mmet.analysis.runs import read_run
from mmet.analysis.stages import view_stages
from mmet.cli import main
from mmet.engine.planning.settings import build_model
from tests.engine import tiny


def wave(cycles, side):
    return np.sin(2 * np.pi * cycles * np.arange(side) / side)


@TRANSFORMS.register_module(force=True)
class LoadWave:
    """Class 1 is a wave of 3 cycles, class 2 one of 9, and class 0 is flat."""

    def __call__(self, results):
        row = 100 + 50 * wave((0, 3, 9)[results['gt_label']], 24)
        return dict(results, img=np.tile(row[:, None], (24, 1, 3)).astype(np.float32))


@MODELS.register_module(force=True)
class WaveDetector(BaseModule):
    def forward(self, x):
        spectrum = torch.fft.rfft(x[:, 0, 0], norm='forward').abs()
        return (torch.stack([torch.full_like(spectrum[:, 0], 0.1), spectrum[:, 3], spectrum[:, 9]], 1),)


@pytest.fixture(scope='module')
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp('runs')
    ema = [dict(type='EMAHook', momentum=1e-4)]
    tiny.train(root / 'baseline', train_cfg__curriculum='baseline', train_cfg__max_epochs=3)
    return root, tiny.train(root / 'ours', custom_hooks=ema, randomness=dict(seed=2))


def test_a_wave_is_seen_only_through_the_filter_on_its_side_of_the_radius(tmp_path):
    cfg = tiny.tiny_config(tmp_path, model__backbone=dict(type='WaveDetector'), model__head__in_channels=3)
    cfg.model.pop('neck')
    cfg.val_dataloader.dataset.pipeline[0] = dict(type='LoadWave')
    cfg.dump(tmp_path / 'waves.py')
    for epoch, weights in ((2, [1.0, 1, 0]), (10, [1.0, 1, 1])):  # It learns the high wave last.
        state = {'head.fc.weight': torch.diag(torch.tensor(weights)), 'head.fc.bias': torch.zeros(3)}
        torch.save(dict(state_dict=state, meta=dict(epoch=epoch)), tmp_path / f'epoch_{epoch}.pth')

    assert main(['analyze', 'frequencies', str(tmp_path), '--radii', '2.9', '3', '8.9', '9']) == 0
    study = json.loads((tmp_path / 'analysis/frequencies.json').read_text())

    def classes_right(row):
        return [[round(value * 3 / 100) for value in row[band].values()] for band in ('low_pass', 'high_pass')]

    assert [row['compute'] for row in study['rows']] == [2, 10]
    assert classes_right(study['rows'][0]) == [[1, 2, 2, 2], [2, 1, 1, 1]]
    assert classes_right(study['rows'][1]) == [[1, 2, 2, 3], [3, 2, 2, 1]]
    assert study['matched_radii'] == dict(low_pass=3, high_pass=3)
    assert len((tmp_path / 'analysis/frequencies.csv').read_text().splitlines()) == 1 + 2 * 9


def test_filters_that_remove_nothing_or_everything_are_no_matched_pair():
    low, high = {1: 10.0, 4: 52.0, 16: 80.0}, {1: 80.0, 4: 57.0, 16: 10.0}
    assert FrequencyStudy((Accuracies('', 1, 80.0, low, high),), 100, 10.0).matched_radii() == (4, 4)
    assert FrequencyStudy((Accuracies('', 1, 80.0, low, {1: 80.0}),), 100, 10.0).matched_radii() is None


def test_unfiltered_accuracy_is_that_of_the_runs_own_validation(runs):
    study = study_frequencies(SavedRun(runs[0] / 'baseline'), log=lambda line: None)
    points = read_run(runs[0] / 'baseline').points
    assert [row.unfiltered for row in study.rows] == pytest.approx([point.accuracy for point in points])
    assert [row.compute for row in study.rows] == pytest.approx([1, 2, 3])
    assert list(study.rows[0].low_pass) == [1, 2, 4, 8]


def test_heat_map_compares_the_trained_weights_on_the_same_images(runs, tmp_path):
    root, runner = runs
    arguments = [str(root / 'baseline'), str(root / 'ours'), '--checkpoints', '3', '--out', str(tmp_path)]
    assert main(['analyze', 'cka', *arguments]) == 0

    baseline = build_model(runner.cfg)
    baseline.load_state_dict(tiny.load(root / 'baseline/epoch_1.pth')['state_dict'])
    images = torch.cat([baseline.data_preprocessor(batch)['inputs'] for batch in runner.val_dataloader])
    expected = linear_cka(*(model.extract_feat(images)[0] for model in (baseline, runner.model)), unbiased=True)
    result = json.loads((tmp_path / 'cka.json').read_text())
    assert result['cka'][0][-1] == pytest.approx(expected, abs=1e-6)
    assert [entry['compute'] for entry in result['other_checkpoints']] == pytest.approx([1, 3, 4], abs=0.1)
    assert len(list(csv.DictReader((tmp_path / 'cka.csv').read_text().splitlines()))) == 9


def test_mismatched_or_missing_runs_are_refused(runs, tmp_path, capsys):
    baseline, ours = (str(runs[0] / name) for name in ('baseline', 'ours'))
    tiny.tiny_config(tmp_path).dump(tmp_path / 'same.py')
    tiny.tiny_config(tmp_path, val_dataloader__dataset__length=9).dump(tmp_path / 'fewer.py')
    tiny.tiny_config(tmp_path, model__backbone__norm=True).dump(tmp_path / 'other.py')
    same, fewer, other = (str(tmp_path / f'{name}.py') for name in ('same', 'fewer', 'other'))
    for arguments, message in [
        (['cka', baseline, ours, '--config', same, fewer], 'different images'),
        (['frequencies', ours, '--config', other], 'does not fit'),
        (['frequencies', ours, '--radii', '-1'], 'radius'),
        (['frequencies', str(tmp_path)], 'no epoch_N.pth'),
        (['stages', same], 'same.py'),
        (['stages', same, '--sizes', '96'], 'smaller size'),
    ]:
        assert main(['analyze', *arguments]) == 1
        assert message in capsys.readouterr().err


def test_report_reads_the_logs_of_a_real_stock_run(tmp_path):
    cfg = tiny.tiny_config(tmp_path, default_hooks=dict(_delete_=True, checkpoint=None))
    cfg.train_cfg = dict(by_epoch=True, max_epochs=2)
    runner = Runner.from_cfg(Config(cfg.to_dict(), format_python_code=False))
    runner.train()
    scalars = next(tmp_path.rglob('scalars.json')).read_text().splitlines()
    logged = [row['accuracy/top1'] for row in map(json.loads, scalars) if 'accuracy/top1' in row]
    points = read_run(tmp_path).points
    assert [point.compute for point in points] == [1, 2]
    assert [point.accuracy for point in points] == pytest.approx(logged, abs=1e-3)


def test_only_plain_down_sampling_lets_a_high_wave_alias(tmp_path):
    row = 128 + 40 * wave(5, 64) + 40 * wave(26, 64)
    Image.fromarray(np.tile(row.round().astype(np.uint8), (80, 1))).save(tmp_path / 'waves.png')
    arguments = [str(tmp_path / 'waves.png'), '--sizes', '64', '32', '--out', str(tmp_path)]
    assert main(['analyze', 'stages', *arguments]) == 0

    views = {view['method']: view for view in json.loads((tmp_path / 'stages.json').read_text())['views']}
    alias = {method: view['spectrum_db'][32 - 26] - view['spectrum_db'][5] for method, view in views.items()}
    assert alias['plain'] > -3 and max(alias['exact crop'], alias['Lanczos'], alias['full size']) < -25
    assert views['Lanczos']['rms_difference'] < 3 < 25 < views['plain']['rms_difference']
    assert [view.image.shape[0] for view in view_stages(tmp_path / 'waves.png', [16, 64])] == [16, 16, 16, 64]


def test_the_stages_of_a_tall_input_keep_its_shape_and_line_up(tmp_path):
    rows = np.linspace(0, 1, 128)[:, None]
    smooth = 128 + 60 * np.sin(2 * np.pi * 2 * rows) * wave(2, 64)
    Image.fromarray(smooth.astype(np.uint8)).save(tmp_path / 'tall.png')
    views = view_stages(tmp_path / 'tall.png', [24, 64], lambda size: (2 * size, size))
    assert [view.image.shape[:2] for view in views] == [(48, 24)] * 3 + [(128, 64)]
    assert views[1].method == 'Lanczos' and views[1].error < 1
