"""The results as Markdown tables and as a plot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

from .._timing import mean_and_spread
from .design import ARMS, STUDIES
from .rows import Result, Rows

_COLOURS = {'stock': 'black', 'baseline': 'grey', 'timm': 'tab:orange', 'et++': 'tab:blue'}


def _runs(rows: Rows, study: str, arm: str, scored_on: str = 'val') -> list[Result]:
    processor = next(iter(rows.of(study, 'baseline').values())).processor
    return [run for run in rows.of(study, arm, scored_on).values() if run.processor == processor]


def times(rows: Rows, study: str, arm: str) -> list[float]:
    """The seconds of an arm's runs that had their core to themselves, on the processor of the first baseline."""
    return [run.seconds for run in _runs(rows, study, arm) if run.timed]


def _speed_up(peer: Sequence[float], own: Sequence[float], mark: str = '') -> str:
    return f'{mark}{fmean(peer) / fmean(own):.2f}×' if peer and own else ''


def _stock_times(rows: Rows, study: str) -> tuple[list[float], str]:
    """Stock MMPretrain's seconds, and a mark if they are the baseline's, scaled by the CPU time of short runs."""
    whole = times(rows, study, 'stock')
    short, peer = (
        [run.seconds * run.core_share for run in _runs(rows, study, arm, 'held_out')] for arm in ('stock', 'baseline')
    )
    if whole or not (short and peer):
        return whole, ''
    return [seconds * fmean(short) / fmean(peer) for seconds in times(rows, study, 'baseline')], '≈'


def format_study(name: str, rows: Rows) -> str:
    """A study's table of arms, and that of its LRs."""
    study, baseline = STUDIES[name], list(rows.of(name, 'baseline').values())
    share, images = fmean(run.top1 for run in baseline) / 100, baseline[0].scored_images
    lines = [
        f'{study.title}: {study.epochs} epochs at {study.size}, on {baseline[0].processor}. The standard error of one '
        f'score on {images:,} images is {100 * math.sqrt(share * (1 - share) / images):.1f} points.\n',
        "| arm | LR | compute | seeds | top-1 (%) | time (s) | against mmet's baseline | against stock |",
        '| --- ' + '| --: ' * 7 + '|',
    ]
    stock, mark = _stock_times(rows, name)
    for arm in study.arms:
        if runs := rows.of(name, arm):
            own = times(rows, name, arm)
            cells = [ARMS[arm].label, f'{next(iter(runs)).lr:g}', f'{fmean(r.compute for r in runs.values()):.1f}']
            cells += [str(len(runs)), mean_and_spread([run.top1 for run in runs.values()]), mean_and_spread(own, 0)]
            cells += [_speed_up(times(rows, name, 'baseline'), own), _speed_up(stock, own, mark)]
            lines.append(f'| {" | ".join(cells)} |')
    sweeps = {arm: {t.lr: r.top1 for t, r in rows.of(name, arm, 'held_out').items()} for arm in study.arms}
    rates = sorted({lr for sweep in sweeps.values() for lr in sweep})
    lines += [
        '',
        f'| held-out top-1 (%) at LR | {" | ".join(f"{lr:g}" for lr in rates)} |',
        '| --- ' + '| --: ' * len(rates) + '|',
    ]
    for arm, sweep in sweeps.items():
        if sweep:
            lines.append(
                f'| {ARMS[arm].label} | {" | ".join(f"{sweep[lr]:.1f}" if lr in sweep else "" for lr in rates)} |'
            )
    return '\n'.join(lines)


def draw(names: Sequence[str], rows: Rows, path: Path) -> None:
    """Plot each arm's mean accuracy, with its seeds' range, against its mean time."""
    figure = Figure((5.4 * len(names), 3.8), layout='constrained')
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names):
        for arm in STUDIES[name].arms:
            if ARMS[arm].infobatch or ARMS[arm].as_long_as or not (seconds := times(rows, name, arm)):
                continue
            scores = [run.top1 for run in rows.of(name, arm).values()]
            point = fmean(seconds) / 60, fmean(scores)
            spread = [[point[1] - min(scores)], [max(scores) - point[1]]]
            axes.errorbar(*point, yerr=spread, fmt='o', color=_COLOURS[ARMS[arm].method], capsize=3)
            offset, side = ((-7, 3), 'right') if ARMS[arm].method == 'baseline' else ((7, 3), 'left')
            axes.annotate(ARMS[arm].label, point, offset, textcoords='offset points', fontsize=9, ha=side)
        axes.set(xlabel='wall time on one CPU core (minutes)', ylabel='top-1 (%)', title=STUDIES[name].title)
        axes.set_xlim(0, axes.get_xlim()[1] * 1.35)
        axes.margins(y=0.1)
        axes.grid(alpha=0.3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
