"""The long comparison, on a few synthetic images."""

from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from benchmarks.evidence import __main__ as command
from benchmarks.evidence import design, table
from benchmarks.evidence.arms import make_config
from benchmarks.evidence.rows import Result, Rows, Trial
from benchmarks.evidence.trials import run_trial
from mmet.engine.planning.settings import plan_from_config
from tests.commands import REPO, make_folder

DOCS = REPO / 'docs'


@pytest.mark.parametrize(('arm', 'scored_on'), [('stock', 'val'), ('timm', 'val'), ('et++', 'held_out')])
def test_each_kind_of_arm_spends_its_budget_and_scores_its_own_images(tmp_path, monkeypatch, arm, scored_on):
    if arm == 'timm':
        pytest.importorskip('timm.data.scheduled_sampler')
    monkeypatch.setitem(design.STUDIES, 'scenes', replace(design.STUDIES['scenes'], size=32))
    root = make_folder(tmp_path / 'data', train=96, val=3)
    result = run_trial(Trial('scenes', arm, scored_on, 4e-3, 0), 14, root, tmp_path)
    assert result.compute == pytest.approx(14, rel=0.2 if arm == 'timm' else 0.02)  # timm draws its sizes.
    assert result.top1 > 80
    assert result.scored_images == (6 if scored_on == 'val' else pytest.approx(0.2 * 192, abs=12))


def test_rows_come_back_and_a_shared_core_gives_no_time_beside_an_idle_one(tmp_path):
    rows = Rows(tmp_path / 'rows.csv')
    for arm, seed, top1, seconds, share in [
        ('baseline', 0, 80, 600, 1),
        ('et++', 0, 81, 400, 1),
        ('et++', 1, 83, 9, 0.5),
    ]:
        rows.add(Trial('scenes', arm, 'val', 0.004, seed), Result(top1, 1600, 48, seconds, share, 'A CPU, "fast"'))
    again = Rows(tmp_path / 'rows.csv')
    assert again == rows
    text = table.format_study('scenes', again)
    assert 'on 1,600 images is 1.0 points' in text and '| 2 | 82.0 ± 1.4 | 400 | 1.50× |' in text


def test_an_arm_that_never_had_its_core_gives_cpu_time_and_marks_each_figure_that_uses_it(tmp_path):
    rows = Rows(tmp_path / 'rows.csv')
    for arm, seconds, share, processor in [
        ('baseline', 600, 1, 'A CPU'),
        ('stock', 1500, 0.8, 'A CPU'),
        ('et++', 400, 1, 'A CPU'),
        ('timm', 100, 1, 'Another CPU'),
    ]:
        rows.add(Trial('tiny', arm, 'val', 0.004, 0), Result(60, 1000, 10, seconds, share, processor))
    lines = [line.split(' | ') for line in table.format_study('tiny', rows).splitlines() if '60.0' in line]
    assert {cells[0][2:]: ' | '.join(cells[-3:]) for cells in lines} == {
        'Stock MMPretrain': '1200† | 0.50×† | 1.00×† |',
        "mmet's baseline": '600 | 1.00× | 2.00×† |',
        'timm, 2/3': ' |  |  |',
        'ET++, 2/3': '400 | 1.50× | 3.00×† |',
    }


@pytest.mark.parametrize(('arm', 'sizes'), [('et++', [24, 48, 64]), ('et++_from_32', [32, 48, 64])])
def test_an_arm_trains_at_the_sizes_that_the_manual_gives(tmp_path, arm, sizes):
    root = make_folder(tmp_path / 'data', train=96, val=3)
    cfg = make_config(Trial('tiny', arm, 'val', 4e-3, 0), 20, root, tmp_path)
    assert [stage.size for stage in plan_from_config(cfg, 192).stages] == sizes


@pytest.mark.parametrize('name', design.STUDIES)
def test_the_manual_shows_the_committed_rows_and_they_have_every_seed(name):
    rows, study = Rows(DOCS / 'evidence.csv'), design.STUDIES[name]
    for arm in study.arms:
        assert tuple(trial.seed for trial in rows.of(name, arm)) == (study.seeds[:1] if arm == 'stock' else study.seeds)
    arms = table.format_study(name, rows).split('\n\n')[1]
    assert arms in (DOCS / 'evidence.md').read_text(encoding='utf-8')


@pytest.mark.parametrize(('share', 'seconds'), [(0.6, 500), (1, 300)])
def test_a_retimed_run_replaces_its_row_only_if_it_had_its_core(tmp_path, monkeypatch, share, seconds):
    rows, trial = Rows(tmp_path / 'rows.csv'), Trial('swin', 'baseline', 'val', 0.001, 0)
    rows.add(trial, Result(60, 1000, 24, 500, 0.9, 'A CPU'))
    monkeypatch.setattr(command, 'best_lr', lambda *_: (trial.lr, {}))
    monkeypatch.setattr(command, 'ProcessPoolExecutor', lambda *_: ThreadPoolExecutor(1))
    monkeypatch.setattr(command, 'run_trial', lambda *_: Result(60, 1000, 24, 300, share, 'A CPU'))
    args = Namespace(arms=['baseline'], seeds=None, jobs=1, retime=True, scenes=tmp_path, work_dir=tmp_path)
    command.Runs('swin', rows, args).run()
    assert Rows(rows.path)[trial].seconds == seconds


def test_retiming_trains_an_arm_once_though_another_takes_its_compute(tmp_path, monkeypatch):
    rows, trained, busy = Rows(tmp_path / 'rows.csv'), [], Result(60, 1000, 11, 500, 0.9, 'A CPU')
    monkeypatch.setattr(command, 'best_lr', lambda *_: (0.001, {}))
    monkeypatch.setattr(command, 'ProcessPoolExecutor', lambda *_: ThreadPoolExecutor(1))
    monkeypatch.setattr(command, 'run_trial', lambda trial, epochs, *_: trained.append((trial.arm, epochs)) or busy)
    args = Namespace(arms=['infobatch', 'shorter'], seeds=[0], jobs=1, retime=True, scenes=tmp_path, work_dir=tmp_path)
    command.Runs('scenes', rows, args).run()
    assert trained == [('infobatch', 16), ('shorter', 11)]
