"""Opening a checkpoint, and finding the weights in it."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import safetensors.torch
import torch

from mmet.errors import CheckpointError

from .unpickling import ZIP_MAGIC, load_legacy, load_zip

State = dict[str, torch.Tensor]

# Where the authors' scripts and timm's keep the EMA copy. mmengine's EMAHook puts it in `state_dict`.
EMA_ENTRIES = ('model_ema', 'state_dict_ema', 'ema', 'ema_model', 'ema_state_dict', 'teacher')
PLAIN_ENTRIES = ('state_dict', 'model')
SHARD_INDEX = '.index.json'
_OF_TRAINING = ('optim', 'sched', 'scaler', 'rng', 'random', 'loss', 'criterion', 'callback', 'message_hub', 'meta')


@dataclass(frozen=True)
class Weights:
    """One model's tensors, out of a checkpoint.

    Args:
        state: The tensors, by name.
        is_ema: Whether they are the moving average of the trained ones.
    """

    state: State
    is_ema: bool

    @property
    def kind(self) -> str:
        return 'EMA weights' if self.is_ema else 'weights'


def read_checkpoint(path: str | os.PathLike) -> dict[str, Any]:
    """Read a file from ``torch.save`` or safetensors onto the CPU, without running anything from it.

    Tensors, numbers, text and containers come back as they were, and NumPy scalars as Python numbers. Any
    other object comes back as a placeholder.

    Raises:
        CheckpointError: If the file is missing, truncated, damaged or not a checkpoint.
    """
    return _read(path, tensors=True)


def read_outline(path: str | os.PathLike) -> dict[str, Any]:
    """Like :func:`read_checkpoint`, but quick: the tensors have their shapes, and not their values."""
    return _read(path, tensors=False)


def entry_at(content: Any, *keys: Any) -> Any:
    """``content[keys[0]][keys[1]]...``; None where a file has something else on the way."""
    for key in keys:
        content = content.get(key) if isinstance(content, Mapping) else None
    return content


def shards_of(path: Path) -> list[str]:
    """The files beside it that an index of safetensors lists; none for any other file."""
    if not path.name.endswith(SHARD_INDEX):
        return []
    try:
        return sorted({Path(name).name for name in json.loads(path.read_bytes())['weight_map'].values()})
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise CheckpointError(f'Cannot read the list of shards {path}: {error!r}.') from None


def _read(path: str | os.PathLike, tensors: bool) -> dict[str, Any]:
    if '://' in str(path):
        raise CheckpointError(f'{path} is an address. Here a path is needed: download it, and give that.')
    path = Path(path).expanduser()
    if shards := shards_of(path):
        return {key: value for shard in shards for key, value in _read(path.parent / shard, tensors).items()}
    try:
        with path.open('rb') as file:
            checkpoint = _load(file, path, tensors)
    except FileNotFoundError:
        raise CheckpointError(f'The checkpoint {path} does not exist.') from None
    except IsADirectoryError:
        raise CheckpointError(f'{path} is a directory. Name one checkpoint file in it.') from None
    except OSError as error:
        raise CheckpointError(f'Cannot read the checkpoint {path}: {error.strerror}.') from error
    if not isinstance(checkpoint, dict):
        raise CheckpointError(
            f'{path} holds a pickled {type(checkpoint).__name__}, not a dict of weights. '
            "Save the model's state_dict() instead."
        )
    return checkpoint


def _load(file: BinaryIO, path: Path, tensors: bool) -> Any:
    size = os.fstat(file.fileno()).st_size
    head = file.read(32)
    start = head[: len(ZIP_MAGIC)]
    is_safetensors = head[4:9] == b'\0\0\0\0{'  # The length of a header in JSON, and its first character.
    if not start:
        raise CheckpointError(f'The checkpoint {path} is empty: truncated to 0 bytes. Copy it again.')
    if not is_safetensors and start != ZIP_MAGIC and not start.startswith(b'\x80'):
        raise CheckpointError(
            f'{path} is not a PyTorch checkpoint: it starts with {head!r}. '
            'A failed download or a Git LFS pointer looks like this.'
        )
    if start == ZIP_MAGIC and not zipfile.is_zipfile(file):
        raise CheckpointError(f'The checkpoint {path} is truncated: it breaks off after {size:,} bytes. Copy it again.')
    file.seek(0)
    try:
        if is_safetensors:
            return safetensors.torch.load_file(path)
        return load_zip(file, tensors) if start == ZIP_MAGIC else load_legacy(file, size)
    except Exception as error:  # Unpickling damaged bytes can raise any class.
        raise CheckpointError(
            f'{path} is truncated, damaged or not a checkpoint: {error or type(error).__name__}.'
        ) from error


def find_weights(checkpoint: Mapping[str, Any], source: str | os.PathLike, ema: bool = True) -> Weights:
    """Pick the model's tensors out of a checkpoint, or take a bare state dict as it is.

    Args:
        checkpoint: From :func:`read_checkpoint`.
        source: The file, for messages.
        ema: Take the EMA copy where there is one.
    """
    swapped = _tensors(checkpoint.get('ema_state_dict')) if 'state_dict' in checkpoint else {}
    if swapped and ('steps' in swapped or 'meta' in checkpoint):  # mmengine's, and no other trainer's.
        swapped.pop('steps', None)
        return Weights(_tensors(checkpoint['state_dict']) if ema else swapped, is_ema=ema)
    found = dict(_states(checkpoint))
    if not found:
        raise CheckpointError(
            f'{source} holds no weights under {" or ".join(PLAIN_ENTRIES)}. It has {list(checkpoint)[:8]}.'
        )

    def is_ema(entries: tuple[str, ...]) -> bool:
        return any(entry in EMA_ENTRIES for entry in entries)

    def merit(entries: tuple[str, ...]) -> tuple[bool, bool, int]:
        is_plain = bool(entries) and entries[0] in PLAIN_ENTRIES
        return is_ema(entries) == ema, is_plain, sum(tensor.numel() for tensor in found[entries].values())

    best = max(found, key=merit)
    return Weights(found[best], is_ema(best))


def _states(node: Any, entries: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], State]]:
    """Each group of tensors that may be a model's, and the entries that lead to it."""
    if not isinstance(node, Mapping) or len(entries) > 3:
        return
    if state := _tensors(node):
        yield entries, state
    for entry, child in node.items():
        if not any(word in str(entry).lower() for word in _OF_TRAINING):
            yield from _states(child, (*entries, str(entry)))


def _tensors(entry: Any) -> State:
    if not isinstance(entry, Mapping):
        return {}
    return {_unwrap(str(key)): value for key, value in entry.items() if isinstance(value, torch.Tensor)}


def _unwrap(key: str) -> str:
    """Remove what ``torch.compile``, DDP and EMA wrappers add to a name."""
    key = key.replace('_orig_mod.', '')
    while key.startswith('module.'):
        key = key.removeprefix('module.')
    return key


def backbone_state(state: State) -> State:
    """Return the backbone's tensors, without their prefix. A state with no such prefix is a backbone's."""
    inner = {key.removeprefix('backbone.'): value for key, value in state.items() if key.startswith('backbone.')}
    return inner or state
