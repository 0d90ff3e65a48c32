"""The results as Markdown tables and as a plot."""

from __future__ import annotations

import math
from pathlib import Path
from statistics import fmean, mode

from .._curves import Panel, draw_panels, markdown_table
from .design import ARMS, STUDIES
from .points import Point, as_curves, points_of
from .rows import Result, Rows, Trial

_COLOURS = {
    'stock': 'black',
    'muon': 'tab:green',
    'timm_muon': 'tab:orange',
    'et++': 'tab:blue',
    'et++_muon': 'tab:red',
}


def processor_of(name: str, rows: Rows) -> str:
    """The processor whose times a study shows: that of most plotted runs."""
    plotted = {trial: run for trial, run in _scored(name, rows).items() if trial.arm in _COLOURS} or rows.of(name)
    return mode(run.processor for run in plotted.values())


def curve(name: str, arm: str, rows: Rows) -> list[Point]:
    """An arm's points, shortest first."""
    runs = _scored(name, rows)
    return points_of(arm, runs, processor_of(name, rows)) if runs else []


def format_study(name: str, rows: Rows) -> str:
    """A study's table of runs, and that of its LRs."""
    study = STUDIES[name]
    lines = [f'{study.title}, at {study.size} pixels. Times are from {processor_of(name, rows)}.']
    if reference := rows.of(name, study.reference[0], 'val', study.reference[1]).values():
        share, images = fmean(run.top1 for run in reference) / 100, next(iter(reference)).scored_images
        error = 100 * math.sqrt(share * (1 - share) / images)
        lines[0] += f' The standard error of one score on {images:,} images is {error:.1f} points.'
    runs = []
    for arm in study.runs:
        for number, point in enumerate(curve(name, arm, rows)):
            first = ('', '') if number else (ARMS[arm].label, f'{point.lr:g}')
            runs.append([*first, *point.cells('top1')])
    lines += [markdown_table(['arm', 'LR', 'epochs', 'seeds', 'top-1 (%)', 'CPU (s)'], runs)]
    held_out = {arm: rows.of(name, arm, 'held_out', epochs) for arm, (epochs, _) in study.sweeps.items()}
    sweeps = {arm: {trial.lr: run.top1 for trial, run in runs.items()} for arm, runs in held_out.items()}
    rates = sorted({lr for sweep in sweeps.values() for lr in sweep})
    tried = [
        [ARMS[arm].label, *(f'{top1[lr]:.1f}' if lr in top1 else '' for lr in rates)] for arm, top1 in sweeps.items()
    ]
    return '\n\n'.join([*lines, markdown_table(['held-out top-1 (%) at LR', *(f'{lr:g}' for lr in rates)], tried)])


def draw(rows: Rows, path: Path) -> None:
    """Plot accuracy against time, for each study that has two ways to compare."""
    panels = []
    for name, study in STUDIES.items():
        curves = []
        for arm, colour in _COLOURS.items():
            curves += as_curves(ARMS[arm].label, colour, curve(name, arm, rows), 'top1')
        runs = rows.of(name, study.reference[0], 'val', study.reference[1]).values()
        level = (f'The baseline of {study.reference[1]:g} epochs', fmean(run.top1 for run in runs)) if runs else None
        level = ('The record for 5 epochs', study.record) if study.record else level
        panels += [Panel(study.title, 'top-1 (%)', curves, level)] * (len(curves) > 1)
    draw_panels(panels, path)


def _scored(name: str, rows: Rows) -> dict[Trial, Result]:
    return {trial: run for trial, run in rows.of(name).items() if trial.scored_on == 'val'}
