"""Merging parameter groups that have the same settings, and taking them apart again."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from torch import nn

# A scheduler's lists that have an entry for each group. The wrapper's base group, if any, follows the others.
_PER_GROUP = ('base_values', '_last_value', 'min_values')
# A group's lists that have an entry for each parameter.
_PER_PARAMETER = ('params', 'param_names')
# These optimizers treat a parameter alike whatever shares its group. Others need not: some shard or adapt by group.
_KNOWN_OPTIMIZERS = ('torch.optim.', 'mmpretrain.engine.optimizers.', 'mmet.engine.optim.')


def can_merge(optimizer: Any, schedulers: Iterable[Any]) -> bool:
    """Whether all that is kept by group, in the optimizer and the schedulers, is known to `MergedGroups`."""
    count = len(optimizer.param_groups)
    return type(optimizer).__module__.startswith(_KNOWN_OPTIMIZERS) and not any(
        name not in _PER_GROUP and _length(value) in (count, count + 1)
        for scheduler in schedulers
        for name, value in vars(scheduler).items()
    )


class MergedGroups:
    """Merges the groups of ``optimizer`` and the schedulers' entries for them, in place. The first stays first.

    Groups merge if they and the schedulers agree on everything but the names of their parameters.
    """

    def __init__(self, model: nn.Module, optimizer: Any, schedulers: Sequence[Any]) -> None:
        self._optimizer, self._schedulers = optimizer, schedulers
        names = {parameter: name for name, parameter in model.named_parameters()}
        built = optimizer.param_groups
        self._sizes = [len(group['params']) for group in built]
        self._labels = [_labels(group, names) for group in built]
        self._homes: list[int] = []  # For each group as built, the merged one that it went into.
        lists = [vars(scheduler)[name] for scheduler in schedulers for name in _PER_GROUP if name in vars(scheduler)]
        merged: list[dict] = []
        kinds: list[Any] = []
        for number, (group, labels) in enumerate(zip(built, self._labels)):
            settings = {key: value for key, value in group.items() if key not in (*_PER_PARAMETER, *labels)}
            kind = _comparable([settings, [values[number] for values in lists]])
            if kind not in kinds:
                kinds.append(kind)
                merged.append(settings)
            self._homes.append(kinds.index(kind))
            for key in group.keys() & _PER_PARAMETER:
                merged[self._homes[-1]].setdefault(key, []).extend(group[key])

        self._count = len(merged)
        optimizer.param_groups[:] = merged
        firsts = [self._homes.index(home) for home in range(self._count)]
        for scheduler in schedulers:
            _pick(scheduler.__dict__, firsts, len(self._homes))

    def undo(self) -> None:
        """Give the optimizer and the schedulers the groups that they were built with, at today's values."""
        self._optimizer.param_groups[:] = self._split(self._optimizer.param_groups)
        for scheduler in self._schedulers:
            _pick(scheduler.__dict__, self._homes, self._count)

    def split_saved(self, checkpoint: dict) -> None:
        """Rewrite a checkpoint that is about to be saved, as if the groups had never been merged."""
        if saved := checkpoint.get('optimizer'):
            groups = self._split(saved['param_groups'])
            order = [old for group in groups for old in group['params']]
            numbers = {old: new for new, old in enumerate(order)}
            saved['param_groups'] = [dict(g, params=[numbers[old] for old in g['params']]) for g in groups]
            saved['state'] = {numbers[old]: saved['state'][old] for old in order if old in saved['state']}
        for state in checkpoint.get('param_schedulers', ()):
            _pick(state, self._homes, self._count)

    def _split(self, merged: list[dict]) -> list[dict]:
        queues = [{key: iter(group[key]) for key in group.keys() & _PER_PARAMETER} for group in merged]
        groups = [
            {**merged[home], **labels, **{key: list(islice(queue, size)) for key, queue in queues[home].items()}}
            for home, size, labels in zip(self._homes, self._sizes, self._labels)
        ]
        return groups + merged[self._count :]  # A hook may have added some since.


def _labels(group: dict, names: dict[Any, str]) -> dict[str, str]:
    """The entries that only say which parameter a group holds, such as layer decay's ``param_name``."""
    own = [names.get(parameter) for parameter in group['params']]
    return {key: value for key, value in group.items() if isinstance(value, str) and own == [value]}


def _pick(state: dict, places: list[int], count: int) -> None:
    """Replace the first ``count`` entries of a scheduler's lists by those at ``places``."""
    for name in state.keys() & _PER_GROUP:
        state[name] = [*(state[name][place] for place in places), *state[name][count:]]


def _comparable(value: Any) -> Any:
    """``value`` in a form that ``==`` decides. A tensor or another object, which may change, equals only itself."""
    if isinstance(value, dict):
        return {key: _comparable(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_comparable(item) for item in value]
    return value if value is None or isinstance(value, (int, float, str)) else (id(value),)


def _length(value: Any) -> int | None:
    if isinstance(value, (list, tuple)):
        return len(value)
    return len(value) if getattr(value, 'ndim', 0) else None
