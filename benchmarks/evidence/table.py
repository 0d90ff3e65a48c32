"""The results as Markdown tables and as a plot."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean, mode
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from .._timing import mean_and_spread
from .design import ARMS, STUDIES
from .rows import Rows

_COLOURS = {'stock': 'black', 'timm_muon': 'tab:orange', 'et++': 'tab:blue', 'et++_muon': 'tab:red'}


class Point(NamedTuple):
    """The seeds of one arm at one budget: all their scores, and the times of those on the study's processor."""

    epochs: float
    lr: float
    scores: list[float]
    seconds: list[float]


def processor_of(name: str, rows: Rows) -> str:
    """The processor whose times a study shows, since those of two cannot be compared: that of most plotted runs."""
    plotted = [run for arm in _COLOURS for run in rows.of(name, arm, 'val').values()]
    return mode(run.processor for run in plotted or rows.of(name).values())


def curve(name: str, arm: str, rows: Rows) -> list[Point]:
    """An arm's points, shortest first."""
    points = []
    for epochs, lr in sorted({(trial.epochs, trial.lr) for trial in rows.of(name, arm, 'val')}):
        runs = rows.of(name, arm, 'val', epochs, lr).values()
        seconds = [run.cpu_seconds for run in runs if run.processor == processor_of(name, rows)]
        points.append(Point(epochs, lr, [run.top1 for run in runs], seconds))
    return points


def format_study(name: str, rows: Rows) -> str:
    """A study's table of runs, and that of its LRs."""
    study = STUDIES[name]
    lines = [f'{study.title}, at {study.size} pixels. Times are from {processor_of(name, rows)}.']
    if reference := rows.of(name, study.reference[0], 'val', study.reference[1]).values():
        share, images = fmean(run.top1 for run in reference) / 100, next(iter(reference)).scored_images
        error = 100 * math.sqrt(share * (1 - share) / images)
        lines[0] += f' The standard error of one score on {images:,} images is {error:.1f} points.'
    lines += ['', *_head('arm', 'LR', 'epochs', 'seeds', 'top-1 (%)', 'CPU (s)')]
    for arm in study.runs:
        for number, point in enumerate(curve(name, arm, rows)):
            first = ('', '') if number else (ARMS[arm].label, f'{point.lr:g}')
            figures = mean_and_spread(point.scores), mean_and_spread(point.seconds, 0)
            lines.append(_row([*first, f'{point.epochs:g}', str(len(point.scores)), *figures]))
    sweeps = {arm: {t.lr: r.top1 for t, r in rows.of(name, arm, 'held_out').items()} for arm in study.sweeps}
    rates = sorted({lr for sweep in sweeps.values() for lr in sweep})
    lines += ['', *_head('held-out top-1 (%) at LR', *(f'{lr:g}' for lr in rates))]
    for arm, sweep in sweeps.items():
        lines.append(_row([ARMS[arm].label, *(f'{sweep[lr]:.1f}' if lr in sweep else '' for lr in rates)]))
    return '\n'.join(lines)


def draw(rows: Rows, path: Path) -> None:
    """Plot mean accuracy, with the seeds' range, against mean time, for each study that has two ways to compare."""
    timed = {
        name: {arm: points for arm in _COLOURS if (points := [p for p in curve(name, arm, rows) if p.seconds])}
        for name in STUDIES
    }
    timed = {name: curves for name, curves in timed.items() if len(curves) > 1}
    if not timed:
        return
    figure = Figure((4.6 * len(timed), 3.8), layout='constrained')
    for axes, (name, curves) in zip(figure.subplots(1, len(timed), squeeze=False)[0], timed.items()):
        for arm, points in curves.items():
            times, scores = [fmean(p.seconds) for p in points], [fmean(p.scores) for p in points]
            spread = [[abs(end(p.scores) - fmean(p.scores)) for p in points] for end in (min, max)]
            axes.errorbar(times, scores, spread, fmt='o-', ms=4, capsize=3, color=_COLOURS[arm], label=ARMS[arm].label)
        arm, epochs = STUDIES[name].reference
        if runs := rows.of(name, arm, 'val', epochs).values():
            level = fmean(run.top1 for run in runs)
            axes.axhline(level, color='grey', ls='--', lw=1, label=f'The baseline of {epochs:g} epochs')
        axes.set(xscale='log', xlabel='CPU time on one core (s)', ylabel='top-1 (%)', title=STUDIES[name].title)
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=ScalarFormatter())
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.legend(loc='lower right', fontsize=8)
        axes.grid(alpha=0.3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _head(*cells: str) -> list[str]:
    return [_row(cells), _row(['---', *['--:'] * (len(cells) - 1)])]


def _row(cells: Iterable[str]) -> str:
    return f'| {" | ".join(cells)} |'
