"""Converting the authors' checkpoints."""

from __future__ import annotations

import os

import torch
from torch import nn

from mmet.errors import CheckpointError

from .families import FAMILIES, SWIN, Family, authors_family_of, family_of
from .fitting import Fit, abridge, check_finite, fit_state, mismatch_error
from .reading import State, backbone_state, find_weights, read_checkpoint
from .renaming import rename
from .writing import check_output, write_weights


def convert_checkpoint(model: nn.Module, source: str | os.PathLike, output: str | os.PathLike, ema: bool = True) -> str:
    """Write the weights in ``source``, which has the authors' layout, as a checkpoint of ``model``.

    Args:
        model: The classifier that a config builds. It is only compared with.
        source: The authors' file.
        output: The file to write.
        ema: Take the EMA weights where the file has them.

    Returns:
        A summary for the user.
    """
    weights = find_weights(read_checkpoint(source), source, ema)
    check_output(source, output)
    fit = fit_authors_state(weights.state, model, source)
    check_finite(fit.state, source)
    write_weights({**model.state_dict(), **fit.state}, output)
    resized = f' Resized: {abridge(fit.resized)}.' if fit.resized else ''
    return f'Converted {len(fit.state)} tensors ({weights.kind}) to {output}.{resized}'


def fit_authors_state(state: State, model: nn.Module, source: object) -> Fit:
    """Put the authors' tensors in the layout of ``model``, which must have a place for each and no others."""
    own = model.state_dict()
    family = _shared_family(state, own, source)
    converted = from_authors_layout(state, family, own)
    fit = fit_state(converted, model)
    if faults := fit.faults():
        raise mismatch_error(f"{source} does not match the config's {family.name}.", faults, _advise(fit, converted))
    return fit


def from_authors_layout(state: State, family: Family, own: State) -> State:
    """Give the authors' tensors the names and the order that they have in a classifier whose state is ``own``."""
    converted = {}
    for key, tensor in rename(state, family.rules).items():
        key = key if key.startswith('head.') else f'backbone.{key}'
        if family is SWIN and '.downsample.' in key:
            tensor = _in_unfold_order(tensor)
        if key in own and own[key].shape == (*tensor.shape, 1, 1):  # A linear layer as a 1×1 convolution.
            tensor = tensor[..., None, None]
        converted[key] = tensor
    return converted


def _shared_family(state: State, own: State, source: object) -> Family:
    family, wanted = authors_family_of(state), family_of(backbone_state(own))
    if any(key.startswith('backbone.') for key in state):
        raise CheckpointError(f"{source} is already in MMPretrain's layout: use it as it is.")
    if family is None:
        names = ', '.join(known.name for known in FAMILIES)
        raise CheckpointError(
            f"{source} is not in the authors' layout for any of {names}. Its keys: {abridge(list(state))}."
        )
    if family is not wanted:
        raise CheckpointError(
            f'{source} holds a {family.name}, which does not match the config: '
            f'that builds {f"a {wanted.name}" if wanted else "another architecture"}.'
        )
    return family


def _in_unfold_order(tensor: torch.Tensor) -> torch.Tensor:
    """Reorder the inputs of Swin's patch merging from (column, row, channel) to (channel, row, column)."""
    return tensor.unflatten(-1, (2, 2, -1)).transpose(-1, -3).flatten(-3)


def _advise(fit: Fit, converted: State) -> str:
    only_head = all(fault.startswith('head.') for fault in fit.misshapen) and not fit.missing + fit.extra
    if only_head and (bias := converted.get('head.fc.bias', converted.get('head.layers.head.bias'))) is not None:
        return f'Only the classes differ: pass --cfg-options model.head.num_classes={len(bias)}.'
    return 'Use the config of the same model size as the checkpoint.'
