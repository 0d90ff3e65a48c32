"""An arm's runs as the points of a curve, with the times of one processor."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import geometric_mean
from typing import Any, NamedTuple

from .._curves import Curve
from .._timing import mean_and_spread
from .rows import Trial


class Point(NamedTuple):
    """The seeds of one arm at one budget: all their results, and their times, which may be ``estimated``."""

    epochs: float
    lr: float
    runs: list[Any]
    seconds: list[float]
    estimated: bool

    def scores(self, name: str) -> list[float]:
        """The field ``name`` of each seed's result."""
        return [getattr(run, name) for run in self.runs]

    def cells(self, *names: str) -> list[str]:
        """Its part of a table's row: the budget, the number of seeds, the scores ``names`` and the time."""
        time = '≈ ' * self.estimated + mean_and_spread(self.seconds, 0)
        return [f'{self.epochs:g}', str(len(self.runs)), *(mean_and_spread(self.scores(name)) for name in names), time]


def points_of(arm: str, runs: Mapping[Trial, Any], processor: str) -> list[Point]:
    """The points of one arm among a study's ``runs``, shortest first.

    The times of two processors cannot be compared. A budget that ran on others alone has its times converted by
    `time_factors`, and has no time if nothing links its processor to ``processor``.
    """
    factors, budgets = time_factors(runs, processor), defaultdict(list)
    for trial, run in runs.items():
        if trial.arm == arm:
            budgets[trial.epochs, trial.lr].append(run)
    points = []
    for (epochs, lr), seeds in sorted(budgets.items()):
        measured = [run.cpu_seconds for run in seeds if run.processor == processor]
        seconds = measured or [run.cpu_seconds * factors[run.processor] for run in seeds if run.processor in factors]
        points.append(Point(epochs, lr, seeds, seconds, seconds != measured))
    return points


def time_factors(runs: Mapping[Trial, Any], processor: str) -> dict[str, float]:
    """For each processor, the factor from its times to those of ``processor``, by the arms that ran on both."""
    per_epoch, ratios = defaultdict(list), defaultdict(list)
    for trial, run in runs.items():
        per_epoch[trial.arm, run.processor].append(run.cpu_seconds / trial.epochs)
    for (arm, other), seconds in per_epoch.items():
        if here := per_epoch.get((arm, processor)):
            ratios[other].append(geometric_mean(here) / geometric_mean(seconds))
    return {other: geometric_mean(of_arms) for other, of_arms in ratios.items()}


def as_curves(label: str, colour: str, points: Sequence[Point], score: str) -> list[Curve]:
    """The curve of the points that have a time, if there are any."""
    timed = [point for point in points if point.seconds]
    return [Curve(label, colour, [p.seconds for p in timed], [p.scores(score) for p in timed])] * bool(timed)
