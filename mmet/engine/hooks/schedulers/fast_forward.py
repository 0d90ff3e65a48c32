"""Taking many steps of stock schedulers at the cost of one.

mmengine's schedulers work out each value from the last. Most multiply its distance from a floor, and the product
of those factors over many steps has a closed form. Any other scheduler is stepped one step at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from mmengine.optim import scheduler as stock
from mmengine.optim.scheduler.param_scheduler import _ParamScheduler


def _linear(s: Any, first: int, last: int) -> float:
    start, slope = s.start_factor * s.total_iters, s.end_factor - s.start_factor
    return (start + slope * last) / (start + slope * first)


def _cosine(s: Any, first: int, last: int) -> float:
    return (1 + math.cos(math.pi * last / s.T_max)) / (1 + math.cos(math.pi * first / s.T_max))


def _poly(s: Any, first: int, last: int) -> float:
    return ((s.total_iters - last) / (s.total_iters - first)) ** s.power


def _milestones(s: Any, first: int, last: int) -> float:
    return s.gamma ** sum(count for at, count in s.milestones.items() if first < at <= last and at % 1 == 0)


#: By the method that gives a scheduler's next value: the factor from its step ``first`` to its step ``last``.
_FACTORS: dict[Any, Callable[[Any, int, int], float]] = {
    stock.LinearParamScheduler._get_value: _linear,
    stock.CosineAnnealingParamScheduler._get_value: _cosine,
    stock.PolyParamScheduler._get_value: _poly,
    stock.MultiStepParamScheduler._get_value: _milestones,
    stock.StepParamScheduler._get_value: lambda s, first, last: s.gamma ** (last // s.step_size - first // s.step_size),
    stock.ExponentialParamScheduler._get_value: lambda s, first, last: s.gamma ** (last - first),
    # These need only their counters moved: the one changes at its ends alone, and the other forgets its past.
    stock.ConstantParamScheduler._get_value: lambda s, first, last: 1,
    stock.OneCycleParamScheduler._get_value: lambda s, first, last: 1,
}


def take_steps(schedulers: Sequence[Any], count: int) -> None:
    """Leave the optimizer as ``count`` rounds of ``step()`` on each of ``schedulers`` would, to rounding."""
    while schedulers and count > 0:
        span = int(min(count - 1, *map(_room, schedulers))) if count > 2 else 0
        if span > 0 and _commute(list(filter(_is_active, schedulers))):
            for scheduler in schedulers:
                _leap(scheduler, span)
            count -= span
        for scheduler in schedulers:
            scheduler.step()
        count -= 1


def _is_active(scheduler: Any) -> bool:
    return scheduler.begin <= scheduler._global_step + 1 < scheduler.end


def _room(scheduler: Any) -> float:
    """How many steps can be left out. A scheduler's first and last steps are always taken."""
    if type(scheduler).step is not _ParamScheduler.step:
        return 0
    done = scheduler._global_step
    if not _is_active(scheduler):
        return math.floor(scheduler.begin - 1 - done) if done < scheduler.begin else math.inf
    ordinary = scheduler.last_step == done - scheduler.begin >= 0 and getattr(scheduler, 'step_size', 1) % 1 == 0
    if not ordinary or type(scheduler)._get_value not in _FACTORS:
        return 0
    end = min(scheduler.end, scheduler.begin + getattr(scheduler, 'T_max', math.inf))
    return math.floor(end - 2 - done)


def _floors(scheduler: Any) -> list[float]:
    groups, ratio = scheduler.optimizer.param_groups, getattr(scheduler, 'eta_min_ratio', None)
    if ratio is None:
        return [getattr(scheduler, 'eta_min', 0)] * len(groups)
    return [ratio * base for base in scheduler.base_values]


def _commute(active: list[Any]) -> bool:
    """Whether these may leap one after another: those that share a value must be plain factors on it."""
    names = [scheduler.param_name for scheduler in active]
    return not any(names.count(s.param_name) > 1 and any(_floors(s)) for s in active)


def _leap(scheduler: Any, span: int) -> None:
    if _is_active(scheduler):
        name, first = scheduler.param_name, scheduler.last_step
        factor = _FACTORS[type(scheduler)._get_value](scheduler, first, first + span)
        for group, floor in zip(scheduler.optimizer.param_groups, _floors(scheduler)):
            group[name] = floor + (group[name] - floor) * factor
        scheduler.last_step += span
    scheduler._global_step += span
