"""The long comparison, on a few synthetic images."""

import re
import shlex
from argparse import ArgumentParser, Namespace
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from statistics import fmean

import pytest

from benchmarks.evidence import __main__ as command
from benchmarks.evidence import design, table
from benchmarks.evidence.arms import make_config
from benchmarks.evidence.rows import Result, Rows, Trial
from benchmarks.evidence.trials import run_trial
from mmet.cli import train
from mmet.engine.config.flags import Flags
from mmet.engine.config.prepare import prepare
from mmet.engine.planning.settings import plan_from_config
from tests.commands import REPO, make_folder

DOCS = REPO / 'docs'


@pytest.mark.parametrize(('arm', 'scored_on'), [('stock', 'val'), ('timm_muon', 'val'), ('et++_muon', 'held_out')])
def test_each_kind_of_arm_spends_its_budget_and_scores_its_own_images(tmp_path, monkeypatch, arm, scored_on):
    if arm == 'timm_muon':
        pytest.importorskip('timm.data.scheduled_sampler')
    monkeypatch.setitem(design.STUDIES, 'scenes', replace(design.STUDIES['scenes'], size=32))
    root = make_folder(tmp_path / 'data', train=96, val=3)
    result = run_trial(Trial('scenes', arm, scored_on, 14, 4e-3, 0), root, tmp_path)
    assert result.compute == pytest.approx(14, rel=0.2 if arm == 'timm_muon' else 0.02)  # timm draws its sizes.
    assert result.top1 > 80
    assert result.scored_images == (6 if scored_on == 'val' else pytest.approx(0.2 * 192, abs=12))


def test_rows_come_back_and_another_processor_has_its_times_converted(tmp_path):
    rows = Rows(tmp_path / 'rows.csv')
    for arm, epochs, seed, top1, seconds, processor in [
        ('baseline', 48, 0, 80, 600, 'A third CPU'),
        ('timm', 4, 0, 75, 300, 'Another CPU'),
        ('et++_muon', 4, 0, 81, 40, 'A CPU, "fast"'),
        ('et++_muon', 4, 1, 83, 40, 'A CPU, "fast"'),
        ('et++_muon', 6, 0, 84, 120, 'Another CPU'),
        ('et++', 16, 0, 70, 1600, 'Another CPU'),
        ('et++', 8, 0, 60, 100, 'A CPU, "fast"'),
        ('et++', 16, 1, 72, 200, 'A CPU, "fast"'),
    ]:
        rows.add(Trial('scenes', arm, 'val', epochs, 0.004, seed), Result(top1, 1600, epochs, seconds, processor))
    again = Rows(tmp_path / 'rows.csv')
    assert again == rows
    text = table.format_study('scenes', again)
    assert 'on 1,600 images is 1.0 points' in text and '| 48 | 1 | 80.0 |  |' in text
    assert '| 4 | 2 | 82.0 ± 1.4 | 40 ± 0 |' in text and '| 16 | 2 | 71.0 ± 1.4 | 200 |' in text
    # The other CPU takes twice as long for an epoch of one arm and eight times for the other: four times in the mean.
    assert '| 6 | 1 | 84.0 | ≈ 30 |' in text and '| 4 | 1 | 75.0 | ≈ 75 |' in text
    table.draw(again, tmp_path / 'plot.png')
    assert (tmp_path / 'plot.png').read_bytes().startswith(b'\x89PNG')


def test_a_named_machine_keeps_its_times_apart_from_those_of_the_same_processor(tmp_path):
    for machine, seed, seconds in [('', 0, 40), ('', 1, 40), ('a slow VM', 2, 70)]:
        trial = Trial('scenes', 'et++', 'val', 4, 0.004, seed)
        Rows(tmp_path / 'rows.csv', machine).add(trial, Result(80, 1600, 4, seconds, 'A CPU'))
    rows = Rows(tmp_path / 'rows.csv')
    assert [run.processor for run in rows.values()] == ['A CPU', 'A CPU', 'A CPU on a slow VM']
    assert '| 4 | 3 | 80.0 ± 0.0 | 40 ± 0 |' in table.format_study('scenes', rows)


@pytest.mark.parametrize(
    ('arm', 'sizes', 'batches', 'optimizer'),
    [
        ('et++', [24, 48, 64], [64, 64, 64], 'AdamW'),
        ('et++_from_32', [32, 48, 64], [64, 64, 64], 'AdamW'),
        ('et++_muon', [24, 48, 64], [256, 128, 64], 'MuonAdamW'),
        ('muon', [64], [64], 'MuonAdamW'),
    ],
)
def test_an_arm_trains_as_the_manual_says(tmp_path, arm, sizes, batches, optimizer):
    cfg = make_config(Trial('tiny', arm, 'val', 20, 4e-3, 0), make_folder(tmp_path / 'data'), tmp_path)
    stages = plan_from_config(cfg, 10_000).stages
    assert [(stage.size, stage.total_batch_size) for stage in stages] == list(zip(sizes, batches))
    assert cfg.optim_wrapper.optimizer.type == optimizer


@pytest.mark.parametrize('name', sorted({trial.study for trial in Rows(DOCS / 'evidence.csv')}))
def test_the_manual_shows_the_committed_rows(name):
    shown = table.format_study(name, Rows(DOCS / 'evidence.csv')).split('\n\n')[1]
    assert shown in (DOCS / 'evidence.md').read_text(encoding='utf-8')


@pytest.mark.parametrize(
    ('number', 'name', 'epochs'),
    [(0, 'scenes', 6), (1, 'swin', 8), (2, 'tiny', 20), (3, 'imagenette', 8), (4, 'imagenette', 40)],
)
def test_the_command_of_a_headline_row_has_the_settings_of_its_runs(tmp_path, monkeypatch, number, name, epochs):
    command = re.findall(r'`mmet train (custom/[^`]*--data-root[^`]*)`', (DOCS / 'evidence.md').read_text('utf-8'))[
        number
    ]
    train.add_arguments(parser := ArgumentParser())
    args = parser.parse_args(shlex.split(command))
    monkeypatch.chdir(tmp_path)
    root = make_folder(tmp_path / args.data_root)
    trial, *_ = Rows(DOCS / 'evidence.csv').of(name, 'et++_muon', 'val', epochs)
    typed, ran = prepare(Flags.among(vars(args)), 'read')[0], make_config(trial, root, tmp_path)
    ran.optim_wrapper.optimizer.pop('precision', None)  # The page says that the timed runs set it.
    assert plan_from_config(typed, 10_000) == plan_from_config(ran, 10_000)
    for part in ('model', 'optim_wrapper', 'param_scheduler'):
        assert typed[part] == ran[part]
    for loader in ('train_dataloader', 'val_dataloader'):
        assert typed[loader].dataset.pipeline == ran[loader].dataset.pipeline


@pytest.mark.parametrize(
    ('row', 'name', 'epochs'),
    [
        (0, 'imagenette', (48, 16, 8)),
        (1, 'scenes', (48, 12, 6)),
        (2, 'swin', (96, 16, 8)),
        (3, 'tiny', (100, 25, 20)),
    ],
)
def test_the_readme_shows_the_committed_rows(row, name, epochs):
    rows, cells = Rows(DOCS / 'evidence.csv'), []
    for arm, budget in zip(('stock', 'timm_muon', 'et++_muon'), epochs):
        (point,) = (point for point in table.curve(name, arm, rows) if point.epochs == budget)
        cells.append(f'{fmean(point.scores("top1")):.1f}% in {"≈ " * point.estimated}{fmean(point.seconds):,.0f} s')
    assert ' | '.join(cells) in re.findall(r'^\|.*% in .*', (REPO / 'README.md').read_text('utf-8'), flags=re.M)[row]


def test_only_missing_runs_are_trained_each_at_the_best_lr_of_its_sweep(tmp_path, monkeypatch):
    rows, trained = Rows(tmp_path / 'rows.csv'), []

    def run(trial, *_):
        trained.append((trial.arm, trial.scored_on, trial.epochs, trial.lr, trial.seed))
        return Result(60 + (trial.lr == 0.002), 1000, trial.epochs, 300, 'A CPU')

    study = replace(design.STUDIES['swin'], runs=dict(stock={8: 2}), sweeps=dict(baseline=(3, 0.001)))
    monkeypatch.setitem(design.STUDIES, 'swin', study)
    monkeypatch.setattr(command, 'ProcessPoolExecutor', lambda *_: ThreadPoolExecutor(1))
    monkeypatch.setattr(command, 'run_trial', run)
    rows.add(Trial('swin', 'stock', 'val', 8, 0.002, 0), Result(60, 1000, 8, 300, 'A CPU'))
    for _ in range(2):
        args = Namespace(arms=list(design.ARMS), scenes=tmp_path, work_dir=tmp_path, longest=8)
        command.complete('swin', Rows(rows.path), args)
    sweep = [('baseline', 'held_out', 3, lr, 0) for lr in (0.0005, 0.001, 0.002, 0.004)]
    assert trained == [*sweep, ('stock', 'val', 8, 0.002, 1)]
