"""Writing a file of weights alone."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from mmet.errors import CheckpointError
from mmet.files import atomic_write

from .reading import State

FORMAT_VERSION = 1


def check_output(source: str | os.PathLike, output: str | os.PathLike) -> None:
    """Refuse to write over the file that is being read, whose optimizer state would be lost."""
    output = Path(output).expanduser()
    if output.is_dir():
        raise CheckpointError(f'{output} is a directory. Name the file to write.')
    if output.exists() and output.samefile(Path(source).expanduser()):
        raise CheckpointError(f'{output} is the checkpoint that is being read. Name another file to write.')


def write_weights(
    state: State, output: str | os.PathLike, classes: Sequence[str] = (), card: dict | None = None
) -> None:
    """Save ``state`` as plain data, under the keys that OpenMMLab's loaders look for."""
    meta: dict[str, Any] = dict(mmet=dict(format_version=FORMAT_VERSION))
    if card:
        meta['mmet']['card'] = card
    if classes:
        meta['dataset_meta'] = dict(classes=tuple(classes))
    # Saving a view would save all of the storage behind it.
    compact = {key: tensor.clone(memory_format=torch.contiguous_format) for key, tensor in state.items()}
    try:
        with atomic_write(Path(output).expanduser()) as file:
            torch.save(dict(state_dict=compact, meta=meta), file)
    except (OSError, RuntimeError) as error:  # torch reports a full disk as a RuntimeError.
        raise CheckpointError(f'Cannot write {output}: {error}.') from error
