"""Flags on their way into ``run.json``, and back into a command that goes on with the run."""

from __future__ import annotations

import ast
import os
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

from mmet.engine.checkpoints import record
from mmet.engine.checkpoints.run_dir import RunDir
from mmet.errors import SetupError
from mmet.weights.sources import same_weights

from .flags import FIXED, KEPT, SAME_AS, Flags, flag_name

#: Entries of --cfg-options that are for one launch: where it starts from, and what watches it.
_OF_THE_LAUNCH = (
    *('work_dir', 'resume', 'load_from', 'launcher', 'env_cfg', 'experiment_name'),
    *('custom_hooks', 'log_level', 'log_processor', 'visualizer'),
)


def as_recorded(flags: Flags) -> dict[str, Any]:
    """The flags that a run keeps, as JSON holds them."""
    values = {name: getattr(flags, name) for name in Flags.named(FIXED, KEPT)}
    values['data_root'] = flags.data_root and os.path.abspath(os.path.expanduser(flags.data_root))
    values['val_split'] = flags.val_split and float(flags.val_split)
    # As Python, since JSON would turn a tuple into a list.
    options = {key: repr(value) for key, value in flags.options.items() if key.split('.')[0] not in _OF_THE_LAUNCH}
    return values | dict(cfg_options={key: text for key, text in options.items() if _is_literal(text)})


def saved_flags(run: RunDir) -> Flags:
    """The flags that the run in a directory has recorded."""
    values = {name: value for name, value in run.record().flags.items() if name in Flags.named(FIXED, KEPT)}
    try:
        options = {key: ast.literal_eval(text) for key, text in (values.get('cfg_options') or {}).items()}
        return Flags.among({**values, 'cfg_options': options})
    except (SetupError, ValueError, SyntaxError, AttributeError) as error:
        raise record.unreadable_record(run.path / record.FILE_NAME, error) from error


def with_saved(given: Flags, saved: Flags) -> Flags:
    """``given``, with the saved value of each flag and option that it leaves out."""
    values = {name: getattr(saved, name) for name in Flags.named(FIXED, KEPT) if getattr(given, name) is None}
    values['pretrained'] = saved.pretrained or given.pretrained  # That has the revision.
    options = dict(saved.options)
    for name, keys in SAME_AS.items():  # Of a flag and the option for the same thing, that which is given now counts.
        for key in keys:
            if getattr(given, name) is not None:
                options.pop(key, None)
            elif key in given.options and key not in _OF_THE_LAUNCH:
                values.pop(name, None)
    earlier = {key: value for key, value in options.items() if key not in given.options}
    return Flags.among({**vars(given), **values, 'cfg_options': {**earlier, **given.options}})


def differences(given: Flags, saved: Flags, configured: Mapping[str, Any]) -> Iterator[str]:
    """Yield each flag that would change the run. ``configured`` has the config's value for those that it had not."""
    for name in Flags.named(FIXED):
        new, old = getattr(given, name), getattr(saved, name)
        old = configured.get(name) if old is None else old
        same = same_weights(new, old) if name == 'pretrained' and new and old else new == old
        if new is not None and not same:
            yield f'{flag_name(name)} was {"not given" if old is None else _typed(old)} and is now {_typed(new)}'


def describe_saved(given: Flags, flags: Flags) -> str:
    """The part of ``flags`` that was not ``given``, as it would be typed."""
    words = []
    for name in Flags.named(FIXED, KEPT):
        value = getattr(flags, name)
        if name != 'cfg_options' and getattr(given, name) is None and value not in (None, False):
            words += [flag_name(name)] if value is True else [flag_name(name), _typed(value)]
    options = [f'{key}={value!r}' for key, value in flags.options.items() if key not in given.options]
    return shlex.join([*words, *['--cfg-options'] * bool(options), *options])


def _typed(value: Any) -> str:
    return f'{value:g}' if isinstance(value, float) else str(value)


def _is_literal(text: str) -> bool:
    try:
        ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return False
    return True
