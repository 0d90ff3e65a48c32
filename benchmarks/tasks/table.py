"""The results as Markdown tables and as a plot."""

from __future__ import annotations

from pathlib import Path
from statistics import mode

from .._curves import Panel, draw_panels, markdown_table
from ..evidence.points import Point, as_curves, points_of
from ..evidence.rows import Rows
from .design import ARMS, TASKS
from .trials import Scores


class ScoreRows(Rows):
    """The runs of all tasks."""

    result_kind = Scores


def curve(name: str, arm: str, rows: Rows) -> list[Point]:
    """An arm's points on the test split, with the times of the processor that made most of the task's runs there."""
    tested = {trial: run for trial, run in rows.of(name).items() if trial.scored_on == 'test'}
    return points_of(arm, tested, mode(run.processor for run in tested.values())) if tested else []


def format_task(name: str, rows: Rows) -> str:
    """A task's table of runs."""
    task, lines = TASKS[name], []
    columns = ['score', *['small_objects'] * bool(task.small)]
    for arm in task.runs:
        lines += [[ARMS[arm].label, f'{point.lr:g}', *point.cells(*columns)] for point in curve(name, arm, rows)]
    head = ['arm', 'LR', 'epochs', 'seeds', task.unit, *['AP of the platelets'] * bool(task.small), 'CPU (s)']
    return markdown_table(head, lines)


def format_tuning(name: str, rows: Rows) -> str:
    """A task's scores on the validation split, by arm and LR."""
    task = TASKS[name]
    tried = {arm: rows.of(name, arm, 'val').items() for arm in (*task.runs, *task.variants)}
    scores = {arm: {trial.lr: f'{run.score:.1f}' for trial, run in runs} for arm, runs in tried.items()}
    rates = sorted({lr for by_lr in scores.values() for lr in by_lr})
    lines = [[ARMS[arm].label, *(by_lr.get(lr, '') for lr in rates)] for arm, by_lr in scores.items()]
    return markdown_table([f'{task.unit} on the validation split, at LR', *(f'{lr:g}' for lr in rates)], lines)


def draw(rows: Rows, path: Path) -> None:
    """Plot score against time for each task that has a curve."""
    panels = []
    for name, task in TASKS.items():
        curves = []
        for arm in task.runs:
            curves += as_curves(ARMS[arm].label, ARMS[arm].colour, curve(name, arm, rows), 'score')
        if any(len(one.seconds) > 1 for one in curves):
            panels.append(Panel(task.title, f'{task.unit} (%)', curves))
    draw_panels(panels, path)
