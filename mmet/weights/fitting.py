"""Matching a file's tensors to a model's, so that none is passed over in silence."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from torch import nn

from mmet.errors import CheckpointError

from .positions import resize_table
from .reading import State

# Buffers that a model works out for itself, and that depend on its window or on how long it has trained.
DERIVED = re.compile(r'(^|\.)(relative_position_index|relative_coords_table|attn_mask|num_batches_tracked)$')
EXAMPLES = 3


@dataclass(frozen=True)
class Fit:
    """How a file's tensors go into a model. Derived buffers are in none of the fields.

    Args:
        state: The tensors to load, in the model's shapes.
        resized: The position tables among them that were resampled.
        missing: The model's tensors that the file lacks.
        extra: The file's tensors that the model has no place for.
        misshapen: A description of each tensor with another shape.
    """

    state: State
    resized: tuple[str, ...]
    missing: tuple[str, ...]
    extra: tuple[str, ...]
    misshapen: tuple[str, ...]

    def faults(self, excused: Collection[str] = ()) -> list[str]:
        """List what is wrong, a line for each kind. Tensors in ``excused`` may be missing or extra."""
        groups = {
            'with another shape': self.misshapen,
            'missing from the file': [key for key in self.missing if key not in excused],
            'in the file but not in the model': [key for key in self.extra if key not in excused],
        }
        return [f'{len(names)} {fault}: {abridge(names)}' for fault, names in groups.items() if names]


def fit_state(state: State, model: nn.Module) -> Fit:
    """Compare ``state`` with the tensors of a backbone or a classifier, resizing its position tables."""
    wanted = {key: tensor.shape for key, tensor in model.state_dict().items() if not DERIVED.search(key)}
    fitted, resized, misshapen = {}, [], []
    for key, shape in wanted.items():
        if key not in state:
            continue
        if state[key].shape == shape:
            fitted[key] = state[key]
        elif (table := resize_table(key, state[key], shape, getattr(model, 'backbone', model))) is not None:
            fitted[key] = table
            resized.append(key)
        else:
            misshapen.append(f'{key} ({list(state[key].shape)} in the file, {list(shape)} in the model)')
    missing = [key for key in wanted if key not in state]
    extra = [key for key in state if key not in wanted and not DERIVED.search(key)]
    return Fit(fitted, tuple(resized), tuple(missing), tuple(extra), tuple(misshapen))


def mismatch_error(headline: str, faults: Sequence[str], advice: str) -> CheckpointError:
    return CheckpointError('\n'.join([f'{headline} Tensors:', *(f'  {fault}' for fault in faults), advice]))


def check_finite(state: State, source: object) -> None:
    """Refuse the weights of a run that diverged."""
    broken = [key for key, tensor in state.items() if not DERIVED.search(key) and not tensor.isfinite().all()]
    if broken:
        raise CheckpointError(f'{source} holds NaN or infinite values in {abridge(broken)}. Use an earlier checkpoint.')


def abridge(names: Sequence[str]) -> str:
    rest = len(names) - EXAMPLES
    return ', '.join(names[:EXAMPLES]) + (f' and {rest} more' if rest > 0 else '')
