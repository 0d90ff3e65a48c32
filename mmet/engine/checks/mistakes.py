"""From the exception that a mistake in a config causes, deep in some library, to the entry that is wrong."""

from __future__ import annotations

import difflib
import inspect
import os
import re
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import torch
from mmengine.config import Config
from mmengine.hooks import Hook
from mmengine.registry import LOOPS, Registry
from mmengine.runner import EpochBasedTrainLoop, TestLoop, ValLoop
from torch.utils.data import DataLoader

from mmet.config_tree import LOADERS, LOOP, is_known, parts_of, settings_of, type_name
from mmet.curriculum import CurriculumError
from mmet.errors import MmetError, SetupError

#: What a Runner makes of the entries that need no `type`.
_UNTYPED = dict.fromkeys(LOADERS, DataLoader) | dict(train_cfg=EpochBasedTrainLoop, val_cfg=ValLoop, test_cfg=TestLoop)
_UNEXPECTED = re.compile(r"unexpected keyword argument '([^']+)'")
_MOST_CHARACTERS = 400


@contextmanager
def explaining_mistakes(cfg: Config, doing: str = '', active: Callable[[], bool] = lambda: True) -> Iterator[None]:
    """Turn what goes wrong inside into a `SetupError` that names the entry of ``cfg``. The cause is chained.

    Args:
        cfg: The config that is being built or tried.
        doing: A sentence to start the message with.
        active: Asked after an error. If it says no, the error stays as it is.
    """
    try:
        yield
    except (MmetError, MemoryError, BrokenPipeError, torch.cuda.OutOfMemoryError):
        raise
    except Exception as error:
        if not active() or _is_a_hooks_signal(error):
            raise
        raise SetupError(f'{doing} {explain(cfg, error)}'.strip()) from error


def explain(cfg: Config, error: Exception) -> str:
    """Say which entry of ``cfg`` raised ``error``, and what to change where the error tells."""
    if isinstance(error, CurriculumError):
        return str(error)
    if isinstance(error, ValueError) and (group := re.match(r'(.+) should be either all None', str(error))):
        return f'The config needs all of {group[1]}, or none of them.'
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)][::-1]
    parts = dict(parts_of(settings_of(cfg)))
    building = next((frame.f_locals for frame in frames if frame.f_code.co_name.endswith('_from_cfg')), {})
    given = building.get('cfg') if isinstance(building.get('cfg'), dict) else None
    path = _path_of(given, parts) if given else None
    if isinstance(error, TypeError) and (argument := _UNEXPECTED.search(str(error))):
        holders = [place for place, part in parts.items() if argument[1] in part]
        if holders:
            path = path if path in holders else holders[0]
            called = _called_class(error, frames[0])
            kind = building.get('obj_cls') if given and argument[1] in given else _UNTYPED.get(path, called)
            return unknown_argument(_name(path, parts[path]), kind, argument[1])
    if given and isinstance(error, KeyError) and 'registry' in building:
        if 'type' not in given and 'must contain the key "type"' in str(error):
            return f'{path or given} has no `type`. Give it one, or correct its name.'
        if re.search(r'is not in the \S+ registry', str(error)):
            return _unknown_type(path, str(given.get('type')), building['registry'])
    path = path or _running_part(frames, parts)
    where = f'{_name(path, parts[path])} fails' if path else 'The config cannot be used'
    file = _image(frames) or (path and parts[path].get('ann_file'))
    return f'{where}{f" on {file}" if file else ""}: {_reason(error, frames)}.{_advice(frames, path)}'


def unknown_argument(where: str, kind: Any, argument: str) -> str:
    """The message for an argument that the class ``kind`` does not take."""
    message = f'{where} takes no `{argument}`.'
    if where.startswith('train_cfg') and argument in arguments_of(LOOPS.get(LOOP)) - {'runner', 'dataloader'}:
        return f'{message} It belongs to {LOOP}: add --curriculum et++.'
    return f'{message} {did_you_mean(argument, arguments_of(kind)) or "Remove it."}'


def arguments_of(kind: Any) -> set[str]:
    """The names that a class takes, with those of the base classes to which it hands on ``**kwargs``."""
    names: set[str] = set()
    for base in inspect.getmro(kind)[:-1] if inspect.isclass(kind) else ():
        if inspect.isfunction(vars(base).get('__init__')):
            parameters = inspect.signature(vars(base)['__init__']).parameters.values()
            names |= {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
            if not any(p.kind is p.VAR_KEYWORD for p in parameters):
                break
    return names - {'self'}


def did_you_mean(word: str, choices: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence with the nearest of ``choices``, in any letter case; '' if none is near."""
    by_lower = {choice.lower(): choice for choice in sorted(choices)}
    close = difflib.get_close_matches(word.lower(), by_lower, 1, cutoff)
    return f'Did you mean `{by_lower[close[0]]}`?' if close else ''


def _is_a_hooks_signal(error: Exception) -> bool:
    """A hook may end a run with an exception of its own for the caller to catch, as tuning libraries do."""
    owners = (frame.f_locals.get('self') for frame, _ in traceback.walk_tb(error.__traceback__))
    in_own_hook = any(isinstance(owner, Hook) and not is_known(type(owner)) for owner in owners)
    return in_own_hook and type(error).__module__ != 'builtins'


def _called_class(error: TypeError, caller: FrameType) -> Any:
    """From Python 3.10 on, the message starts with the name of the class."""
    return caller.f_globals.get(str(error).partition('.')[0])


def _unknown_type(path: str | None, name: str, registry: Registry | None) -> str:
    known: set[str] = set()
    while registry is not None:
        known |= set(registry.module_dict)
        registry = registry.parent
    hint = f'{did_you_mean(name, known)} For a class of your own, list its module in custom_imports.'
    return f'{path or "The config"} has the unknown type {name!r}. {hint.strip()}'


def _path_of(given: dict[str, Any], parts: dict[str, dict[str, Any]]) -> str | None:
    """The entry that is being built. Its owner may have added or replaced some arguments."""

    def differences(path: str) -> int:
        return sum(repr(parts[path].get(key)) != repr(given.get(key)) for key in {*parts[path], *given})

    alike = [path for path, part in parts.items() if path and type_name(part) == type_name(given)]
    if 'type' not in given:
        alike = [path for path in alike if not differences(path)]
    return min(alike, key=differences, default=None)


def _running_part(frames: list[FrameType], parts: dict[str, dict[str, Any]]) -> str | None:
    """The entry whose object is the innermost one in the traceback."""
    paths = {type_name(part): path for path, part in reversed(parts.items())}
    names = (kind.__name__ for frame in frames for kind in type(frame.f_locals.get('self')).__mro__)
    return next((paths[name] for name in names if name in paths), None)


def _name(path: str, part: dict[str, Any]) -> str:
    if not type_name(part):
        return path
    owner, _, last = path.rpartition('.')  # A flag may have moved the steps of a pipeline, so an index would mislead.
    return f'{type_name(part)} in {owner}' if last.isdigit() else f'{path} ({type_name(part)})'


def _image(frames: list[FrameType]) -> str:
    samples = (frame.f_locals.get(name) for frame in frames for name in ('results', 'data_info'))
    return next((str(s['img_path']) for s in samples if isinstance(s, dict) and 'img_path' in s), '')


def _reason(error: Exception, frames: list[FrameType]) -> str:
    if isinstance(error, FileNotFoundError) and error.filename:
        return f'{os.path.abspath(error.filename)} does not exist'
    text = str(error).strip()
    if 'Original Traceback' in text:  # From a worker.
        return text.splitlines()[-1].rstrip('.')
    last = traceback.extract_tb(error.__traceback__)[-1]
    text = ' '.join(text.split())[:_MOST_CHARACTERS].rstrip('.') or f'`{last.line}`'
    package = frames[0].f_globals.get('__name__', '').partition('.')[0]
    # For code of the user's own, or ours, the line is the clue.
    theirs = package != 'mmet' and (package == 'torch' or is_known(frames[0].f_locals.get('self')))
    return f'{type(error).__name__}: {text}' + ('' if theirs else f' (at {last.filename}:{last.lineno})')


def _advice(frames: list[FrameType], path: str | None) -> str:
    layer, given = frames[0].f_locals.get('self'), frames[0].f_locals.get('input')
    if isinstance(given, torch.Tensor) and isinstance(layer, torch.nn.Conv2d) and path == 'model.backbone':
        if (layer.in_channels, *given.shape[1:2]) == (1, 3):
            return " For one channel, give each pipeline's loader color_type='grayscale', and one `mean` and `std`."
        return ''
    if path != 'model.head' or not isinstance(layer, torch.nn.Linear) or not isinstance(given, torch.Tensor):
        return ''
    if given.ndim != 2:
        return ' It gets a feature map: pool it, with model.neck.type=GlobalAveragePooling.'
    return '' if given.shape[1] == layer.in_features else f' Set model.head.in_channels={given.shape[1]}.'
