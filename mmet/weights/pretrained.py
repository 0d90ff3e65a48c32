"""Starting a backbone from a checkpoint, with every tensor accounted for."""

from __future__ import annotations

import os
import re

from mmengine.logging import print_log
from mmengine.registry import WEIGHT_INITIALIZERS
from torch import nn

from mmet.compat.initializers import replace_init_weights
from mmet.errors import SetupError

from .families import authors_family_of, family_of
from .fitting import Fit, abridge, check_finite, fit_state, mismatch_error
from .reading import State, Weights, backbone_state, find_weights, read_checkpoint
from .toolboxes import in_layout_of

STAGE_NORM = re.compile(r'norm(\d+)\.(weight|bias)')
POOLING_NORM = re.compile(r'ln2\.(weight|bias)')
OUTPUT_NORM = re.compile(r'(norm\d*|ln[12])\.(weight|bias)')
CLASSIFIER = re.compile(r'(head|fc)\.')


@WEIGHT_INITIALIZERS.register_module()
class PretrainedBackbone:
    """Load a backbone, and stop unless the file and the backbone agree.

    Use it as ``init_cfg=dict(type='PretrainedBackbone', checkpoint=PATH)`` on a backbone of any toolbox. It
    takes the place of the backbone's own initialisation. Position tables are resized to fit. The backbone may
    add norms on its outputs, and leave the file's unused; any other difference is an error.

    Args:
        checkpoint: A training checkpoint, or a file from ``mmet convert`` or ``mmet export``.
        ema: Take the EMA weights where the file has them.
    """

    def __init__(self, checkpoint: str | os.PathLike | None = None, ema: bool = True) -> None:
        if not isinstance(checkpoint, (str, os.PathLike)) or not checkpoint:
            raise SetupError(
                f'The backbone needs a pre-trained checkpoint, and was given {checkpoint!r}. Pass '
                '--cfg-options model.backbone.init_cfg.checkpoint=PATH, or model.backbone.init_cfg=None '
                'to go without one.'
            )
        self.checkpoint = checkpoint
        self.ema = ema

    def __call__(self, backbone: nn.Module) -> None:
        weights = find_weights(read_checkpoint(self.checkpoint), self.checkpoint, self.ema)
        load_backbone(backbone, weights, self.checkpoint)


def load_backbone(backbone: nn.Module, weights: Weights, source: object, head: tuple[str, ...] = ()) -> None:
    """Load ``backbone`` and log how, or stop. Tensors whose keys begin as one of ``head`` stay as they are."""
    state = backbone_state(weights.state)
    named = in_layout_of(backbone, state)
    fit = fit_state({key: tensor for key, tensor in named.items() if not key.startswith(head)}, backbone)
    unused = [key for key in fit.extra if OUTPUT_NORM.fullmatch(key) or CLASSIFIER.match(key)]
    new_head = [key for key in fit.missing if key.startswith(head)]
    if faults := fit.faults(excused=[*_added_by_task(fit), *new_head, *unused]):
        raise mismatch_error(f'{source} does not match the {type(backbone).__name__} backbone.', faults, _advise(state))
    check_finite(fit.state, source)
    whole = backbone.state_dict()
    whole.update(fit.state)
    backbone.load_state_dict(whole)

    total = len(fit.state) + len(fit.missing)
    report = f'Loaded {len(fit.state)} of {total} backbone tensors from {source} ({weights.kind}).'
    for label, keys in (('Resized', fit.resized), ('New for this task', fit.missing), ('Not used', unused)):
        report += f' {label}: {abridge(keys)}.' if keys else ''
    print_log(report, logger='current')


def _added_by_task(fit: Fit) -> list[str]:
    """List the norms that pre-training has no use for: on earlier stages' outputs, and after pooling."""
    in_file = [int(match[1]) for key in (*fit.state, *fit.extra) if (match := STAGE_NORM.fullmatch(key))]
    last_stage = max(in_file, default=0)
    earlier = [key for key in fit.missing if (match := STAGE_NORM.fullmatch(key)) and int(match[1]) < last_stage]
    return earlier + [key for key in fit.missing if POOLING_NORM.fullmatch(key)]


def _advise(state: State) -> str:
    if family := family_of(state):
        return f'The file holds a {family.name}. Use a checkpoint of the architecture and size in the config.'
    if family := authors_family_of(state):
        return f"The file holds a {family.name} in the authors' layout. Run `mmet convert` on it first."
    return 'Use a checkpoint of the architecture and size in the config.'


replace_init_weights(PretrainedBackbone)
