"""The results as a table, a plot and JSON."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from statistics import fmean, stdev

from mmet.analysis.report import write_report
from mmet.analysis.runs import Point, Run

from .arms import ARMS
from .trial import Result, Trial


def summarise(model: str, results: Mapping[Trial, Result], sweep: Mapping[Trial, Result], out_dir: Path) -> str:
    """Write the plot and the numbers of one model's runs into ``out_dir``, and return Markdown tables."""
    arms = {arm: {trial: result for trial, result in results.items() if trial.arm == arm} for arm in ARMS}
    arms = {arm: runs for arm, runs in arms.items() if runs}
    times = {arm: [run.points[-1]['wall_time'] for run in runs.values() if run.timed] for arm, runs in arms.items()}
    lines = [
        '| arm | LR | compute | top-1 (%) | seeds | wall time (s) | timed runs | speed-up |',
        '| --- ' * 8 + '|',
    ]
    curves = []
    for arm, runs in arms.items():
        finished = [run for run in runs.values() if run.points]
        speedup = f'{fmean(times["stock"]) / fmean(times[arm]):.2f}x' if times.get('stock') and times[arm] else '-'
        cells = (
            ARMS[arm].label,
            f'{next(iter(runs)).lr:g}',
            f'{fmean(run.points[-1]["compute"] for run in finished):.2f}' if finished else '-',
            _spread([run.accuracy for run in runs.values()], 1),
            len(runs),
            _spread(times[arm], 0),
            len(times[arm]),
            speedup,
        )
        lines.append('| ' + ' | '.join(map(str, cells)) + ' |')
        if times[arm]:
            longest = max((run for run in runs.values() if run.timed), key=lambda run: len(run.points))
            curves.append(Run(ARMS[arm].label, tuple(Point(**point) for point in longest.points)))
    lines += ['', '| LR sweep | LR | top-1 (%) |', '| --- ' * 3 + '|']
    lines += [f'| {ARMS[t.arm].label} | {t.lr:g} | {result.accuracy:.1f} |' for t, result in sweep.items()]
    out_dir.mkdir(parents=True, exist_ok=True)
    if curves:
        write_report(curves, out_dir, f'The small {model} model, one run of each arm, on one CPU core')
    records = [{**asdict(trial), **asdict(result)} for trial, result in {**sweep, **results}.items()]
    (out_dir / 'runs.json').write_text(json.dumps(records, indent=1))
    return '\n'.join(lines)


def _spread(values: list[float], digits: int) -> str:
    if not values:
        return '-'
    return f'{fmean(values):.{digits}f}' + (f' ± {stdev(values):.{digits}f}' if len(values) > 1 else '')
