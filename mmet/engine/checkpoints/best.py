"""The checkpoint that a work directory stands for."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmengine.hooks import CheckpointHook

from mmet.errors import CheckpointError
from mmet.weights.reading import entry_at, read_outline

from .best_scores import NO_EMA
from .run_dir import RunDir


@dataclass(frozen=True)
class _Candidate:
    """A checkpoint of a run.

    Args:
        path: Its file.
        is_best: Whether it was kept for its score.
        position: The number of its extension, or 0, and its step there.
        is_final: Whether it was saved at the final size.
        has_ema: Whether its ``state_dict`` is an average.
        merits: Its score by each metric that is known for it, negated where less is better.
        val_set: The fingerprint of the images that it was scored on, if it has one.
    """

    path: Path
    is_best: bool
    position: tuple[int, int]
    is_final: bool
    has_ema: bool
    merits: dict[str, float]
    val_set: str | None


def resolve_checkpoint(path: str | os.PathLike, ema: bool = True) -> Path:
    """``path`` itself, or its best checkpoint if it is a work directory."""
    if '://' in str(path):
        raise CheckpointError(f'{path} is an address. Nothing is downloaded: fetch it and give its path.')
    path = Path(path).expanduser()
    if not path.exists():
        raise CheckpointError(f'The checkpoint {path} does not exist.')
    return best_checkpoint(path, ema) if path.is_dir() else path


def best_checkpoint(work_dir: str | os.PathLike, ema: bool = True) -> Path:
    """The checkpoint with the best score at the final size, of a run and its extensions.

    Only scores on the newest validation set count. Without scores it is the last one at the final size, and before
    that size the last one of all.

    Args:
        work_dir: The run's work directory.
        ema: False ranks the checkpoints by their trained weights alone, whatever their averages scored.
    """
    root = RunDir(Path(work_dir).expanduser())
    found = [found for number in (0, *root.extensions()) for found in _candidates(root.extension(number), number, ema)]
    if not found:
        raise CheckpointError(
            f'{root.path} is a directory with no checkpoint of a run in it. Name a work directory, or one checkpoint '
            'file.'
        )
    final = [candidate for candidate in found if candidate.is_final]
    if not final:
        return max(found, key=lambda candidate: candidate.position).path
    newest = max(final, key=lambda candidate: candidate.position)
    final = [candidate for candidate in final if candidate.val_set == newest.val_set]
    kept = [candidate for candidate in final if candidate.is_best and (ema or not candidate.has_ema)]
    metric = min((name for candidate in kept or final for name in candidate.merits), default='')

    def rank(candidate: _Candidate) -> tuple:
        return candidate.merits.get(metric, -float('inf')), candidate in kept, candidate.position

    return max(final, key=rank).path


def is_final_size(meta: Any) -> bool:
    """Whether a checkpoint was saved at the final size. One from outside a curriculum has no other."""
    sizes = [entry_at(meta, 'mmet', key) for key in ('size', 'final_size')]
    size, final = (min(size) if isinstance(size, (list, tuple)) else size for size in sizes)
    return size == final


def _candidates(run: RunDir, extension: int, ema: bool) -> list[_Candidate]:
    paths, bests, history = run.checkpoints(), run.bests(), run.scores()
    names = [name for metrics in history.values() for name in metrics if not name.startswith(NO_EMA)]
    # The metric that the run kept a best checkpoint by, or else its first, as `save_best='auto'` has it.
    chosen = (name for name in names for path in bests if path.name.startswith(f'best_{name.replace("/", "_")}_'))
    metric = next(chosen, names[0] if names else '')

    def read(files: list[Path], is_best: bool) -> list[_Candidate]:
        return [found for path in files if (found := _candidate(path, is_best, extension, history, metric, ema))]

    kept = read(bests, True)
    if any(best.is_final and (ema or not best.has_ema) for best in kept):
        return kept
    return kept + read([path for path in paths if path not in bests], False)


def _candidate(
    path: Path, is_best: bool, extension: int, history: Mapping[int, dict], metric: str, ema: bool
) -> _Candidate | None:
    try:
        outline = read_outline(path)
    except CheckpointError as error:
        warnings.warn(f'Passing over a checkpoint. {error}', stacklevel=2)
        return None
    step, score = entry_at(outline, 'meta', 'iter'), entry_at(outline, 'meta', 'mmet', 'score')
    if not isinstance(step, int):  # An export, which is a copy.
        return None
    has_ema = 'ema_state_dict' in outline and not str(entry_at(score, 'metric')).startswith(NO_EMA)
    if isinstance(score, Mapping) and (ema or not has_ema):
        metric, value, rule = str(score.get('metric')).removeprefix(NO_EMA), score.get('value'), score.get('rule')
    else:
        value, rule = entry_at(history, step, metric if ema or not has_ema else NO_EMA + metric), _rule(metric)
    merits = {}
    if isinstance(value, (int, float)) and value == value and rule in ('greater', 'less'):
        merits[metric] = value if rule == 'greater' else -value
    val_set = entry_at(outline, 'meta', 'mmet', 'card', 'val_set')
    return _Candidate(path, is_best, (extension, step), is_final_size(outline['meta']), has_ema, merits, val_set)


def _rule(metric: str) -> str | None:
    """Which way a metric is better, as the checkpoint hook guesses it from the name."""
    rules = dict(greater=CheckpointHook._default_greater_keys, less=CheckpointHook._default_less_keys)
    return next((rule for rule, words in rules.items() if any(word.lower() in metric.lower() for word in words)), None)
