"""The comparison for segmentation, detection and SimCLR."""

import pytest

from benchmarks.tasks import design, table
from tests.commands import REPO

ROWS = table.ScoreRows(REPO / 'docs/tasks.csv')


@pytest.mark.parametrize('name', design.TASKS)
def test_the_manual_shows_the_committed_rows(name):
    assert table.format_task(name, ROWS) in (REPO / 'docs/other-tasks.md').read_text(encoding='utf-8')


@pytest.mark.parametrize(('name', 'arm'), [(name, arm) for name, task in design.TASKS.items() for arm in task.runs])
def test_each_planned_run_was_made_at_the_lr_that_the_validation_split_chose(name, arm):
    tried = {trial.lr: run.score for trial, run in ROWS.of(design.TASKS[name].like or name, arm, 'val').items()}
    best = max(tried, key=tried.get)
    assert min(tried) < best < max(tried)
    made = {(point.epochs, point.lr): len(point.runs) for point in table.curve(name, arm, ROWS)}
    assert made == {(epochs, best): seeds for epochs, seeds in design.TASKS[name].runs[arm].items()}
