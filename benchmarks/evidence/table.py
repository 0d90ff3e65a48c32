"""The results as Markdown tables and as a plot."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure

from .._timing import mean_and_spread
from .design import ARMS, STUDIES
from .rows import Rows

_ROUGH = '†'
_MARKERS = 'os^Dv'
_COLOURS = {'stock': 'black', 'baseline': 'grey', 'timm': 'tab:orange', 'et++': 'tab:blue'}


@dataclass(frozen=True)
class Times:
    """The seconds of an arm's runs. They are ``rough`` if they are CPU time, from runs that shared their core."""

    seconds: list[float]
    rough: bool = False

    def __str__(self) -> str:
        return mean_and_spread(self.seconds, 0) + _ROUGH * self.rough

    def speed_up(self, peer: Times) -> str:
        """How many times as fast as ``peer`` the arm is, as a cell of a table."""
        if not (self.seconds and peer.seconds):
            return ''
        return f'{fmean(peer.seconds) / fmean(self.seconds):.2f}×' + _ROUGH * (self.rough or peer.rough)


def times(rows: Rows, study: str, arm: str) -> Times:
    """An arm's times on the processor of the first baseline, from the runs that had an idle core, if any."""
    processor = next(iter(rows.of(study, 'baseline').values())).processor
    runs = [run for run in rows.of(study, arm).values() if run.processor == processor]
    if idle := [run.seconds for run in runs if run.timed]:
        return Times(idle)
    return Times([run.seconds * run.core_share for run in runs], rough=bool(runs))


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
    peers = [times(rows, name, peer) for peer in ('baseline', 'stock')]
    for arm in study.arms:
        if runs := rows.of(name, arm):
            own = times(rows, name, arm)
            cells = [ARMS[arm].label, f'{next(iter(runs)).lr:g}', f'{fmean(r.compute for r in runs.values()):.1f}']
            cells += [str(len(runs)), mean_and_spread([run.top1 for run in runs.values()]), str(own)]
            cells += [own.speed_up(peer) for peer in peers]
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
        markers = {method: cycle(_MARKERS) for method in _COLOURS}
        for arm in STUDIES[name].arms:
            own = times(rows, name, arm)
            if ARMS[arm].infobatch or ARMS[arm].as_long_as or not own.seconds:
                continue
            scores = [run.top1 for run in rows.of(name, arm).values()]
            point = fmean(own.seconds) / 60, fmean(scores)
            spread = [[point[1] - min(scores)], [max(scores) - point[1]]]
            colour, marker = _COLOURS[ARMS[arm].method], next(markers[ARMS[arm].method])
            label, face = (ARMS[arm].label + _ROUGH, 'white') if own.rough else (ARMS[arm].label, colour)
            axes.errorbar(*point, yerr=spread, fmt='none', color=colour, capsize=3)
            axes.plot(*point, marker, color=colour, mfc=face, label=label)
        axes.legend(loc='lower right', fontsize=8)
        axes.set(xlabel='wall time on one CPU core (minutes)', ylabel='top-1 (%)', title=STUDIES[name].title)
        axes.set_xlim(0, axes.get_xlim()[1] * 1.2)
        axes.margins(y=0.1)
        axes.grid(alpha=0.3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
