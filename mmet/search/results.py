"""What a search ends with: a table, a plot with its numbers, and ``curriculum.py``."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from itertools import takewhile
from pathlib import Path

from matplotlib.axes import Axes
from mmengine.config import Config

from mmet.analysis.output import figure, format_duration, format_table, write_csv, write_json
from mmet.files import atomic_write

from .algorithms import Sizes
from .space import SearchSettings
from .store import Trial

CONFIG_NAME = 'curriculum.py'


@dataclass(frozen=True)
class SearchResult:
    """The size that a search chose for each stage, and the trials that it rests on."""

    settings: SearchSettings
    metric: str
    sizes: Sizes
    trials: tuple[Trial, ...]

    def stage(self, trial: Trial) -> int | None:
        """The stage, from 1, whose size ``trial`` put to the test; None for a greedy search's baseline."""
        if self.settings.sequential:
            return len(trial.sizes)
        leading = len(list(takewhile(trial.sizes[0].__eq__, trial.sizes)))
        return leading if leading < len(trial.sizes) else None

    def chosen(self, trial: Trial) -> bool:
        """Whether the size that ``trial`` tested became its stage's."""
        stage = self.stage(trial)
        return stage is not None and trial.sizes[stage - 1] == self.sizes[stage - 1]

    @property
    def target(self) -> float | None:
        """The accuracy that a greedy trial had to reach."""
        if self.settings.sequential:
            return None
        baseline = self.settings.baseline_accuracy
        baseline = self.trials[0].accuracy if baseline is None else baseline
        return None if baseline is None else baseline - self.settings.tolerance


def format_result(result: SearchResult) -> str:
    """Lay out the trials as a table for the terminal."""
    rows = [
        [
            ' '.join(map(str, trial.sizes)),
            str(result.stage(trial) or 'baseline'),
            'diverged' if trial.accuracy is None else f'{trial.accuracy:.2f}',
            format_duration(trial.wall_time),
            'chosen' if result.chosen(trial) else '',
        ]
        for trial in result.trials
    ]
    table = format_table(['sizes', 'stage', result.metric, 'time', ''], rows)
    return f'{table}\nThe curriculum: {" ".join(map(str, result.sizes))}'


def write_result(result: SearchResult, cfg: Config, work_dir: Path) -> None:
    """Write ``cfg`` as ``curriculum.py``, and the trials as ``search.png``, ``.json`` and ``.csv``."""
    sizes = ', '.join(map(str, result.sizes))
    with atomic_write(work_dir / CONFIG_NAME) as file:
        file.write(f'# Sizes {sizes}, from a {result.settings.algorithm} search.\n{cfg.pretty_text}'.encode())
    rows = [dict(stage=result.stage(t), **asdict(t), chosen=result.chosen(t)) for t in result.trials]
    write_json(work_dir / 'search.json', {**asdict(result), 'trials': rows})
    write_csv(work_dir / 'search.csv', [{**row, 'sizes': ' '.join(map(str, row['sizes']))} for row in rows])
    with figure(work_dir / 'search.png', 10, 4) as canvas:
        trials, curriculum = canvas.subplots(1, 2, width_ratios=(3, 2))
        _plot_trials(trials, result)
        _plot_curriculum(curriculum, result)


def _plot_trials(axes: Axes, result: SearchResult) -> None:
    ticks = {result.sizes[-1]}
    for stage in range(1, len(result.sizes)):
        color = f'C{(stage - 1) % 10}'
        tried = {trial.sizes[stage - 1]: trial for trial in result.trials if result.stage(trial) == stage}
        scores = {size: trial.accuracy for size, trial in tried.items() if trial.accuracy is not None}
        ticks |= set(tried)
        if tried:
            axes.plot(list(scores), list(scores.values()), 'o-', color=color, label=f'stage {stage}')
        if (size := result.sizes[stage - 1]) in scores:
            axes.plot(size, scores[size], '*', color=color, markersize=18, markeredgecolor='black')
        for size in tried.keys() - scores.keys():
            axes.plot(size, 0.04 * stage, 'x', color=color, transform=axes.get_xaxis_transform())
    if result.target is not None:
        axes.axhline(result.target, color='black', linestyle='--', label='accuracy to keep')
    diverged = '; x: diverged' if any(trial.accuracy is None for trial in result.trials) else ''
    axes.set(xlabel='size B', ylabel=result.metric, title=f'Trials (star: chosen{diverged})')
    axes.set_xticks(sorted(ticks))
    axes.update_datalim([(size, 0) for size in ticks], updatey=False)
    axes.margins(0.08, 0.12)
    axes.grid()
    axes.legend(loc='center left', bbox_to_anchor=(1, 0.5))


def _plot_curriculum(axes: Axes, result: SearchResult) -> None:
    width = 100 / len(result.sizes)
    starts = [width * index for index in range(len(result.sizes))]
    colors = [*(f'C{index % 10}' for index in range(len(starts) - 1)), '0.6']
    axes.bar_label(axes.bar(starts, result.sizes, width, align='edge', color=colors, edgecolor='white'))
    unit = 'compute' if result.settings.sequential else 'passes'
    axes.set(xlabel=f'share of the {unit} (%)', ylabel='size B', xlim=(0, 100), title='The curriculum')
    axes.margins(y=0.1)
