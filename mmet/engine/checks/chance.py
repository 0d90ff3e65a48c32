"""Telling that a run has ended no better than a guess."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from mmengine.runner import Runner

from .survey import Survey

_FEW_STEPS = 200


def near_chance(runner: Runner, survey: Survey, scores: Sequence[float], warned: bool) -> str | None:
    """A warning with the likely causes, if the last of the top-1 ``scores`` is near chance; with none, the loss.

    ``warned`` is whether the checks before the first step found anything.
    """
    split = 'val' if runner.val_loop is not None else 'train'
    labels = [entry.label for entry in survey.entries if entry.split == split and entry.label >= 0]
    shares = np.bincount(np.array(labels, int)) / max(len(labels), 1)
    if np.count_nonzero(shares) < 2:
        return None
    if split == 'val':
        chance = float(shares.max())
        noise = 2 * (chance * (1 - chance) / survey.sizes['val']) ** 0.5
        limit = chance + min(max(noise, min(0.05 * (1 - chance), chance / 2)), 0.25 * (1 - chance))
        if not scores or scores[-1] > 100 * limit:
            return None
        commonest = survey.class_name(int(shares.argmax()))
        found = f'it scores {scores[-1]:.3g}%, and always answering {commonest!r} scores {100 * chance:.3g}%'
    else:
        guess, losses = (
            -float(shares @ np.log(shares, where=shares > 0, out=0 * shares)),
            runner.message_hub.log_scalars,
        )
        if 'train/loss' not in losses or not 0.97 * guess <= (loss := losses['train/loss'].mean(10)) <= 1.5 * guess:
            return None
        found = f'its loss is {loss:.3g}, and that of a guess is {guess:.3g}'
    causes = ['what the warnings before the first step describe'] * warned
    if split == 'val' and max(scores) > 100 * (limit + 0.2 * (1 - limit)):
        causes.append(f'an LR that is too high, since it had reached {max(scores):.3g}% (--lr)')
    if runner.iter < _FEW_STEPS:
        causes.append(f'too little training, at {runner.iter} steps (--epochs, or --pretrained)')
    causes += ['labels that do not fit their images, or a crop or a flip that removes them (see samples.png)']
    causes += ['an LR that does not suit the model (--lr)'] * (not any('--lr' in cause for cause in causes))
    return f'The run ends near chance: {found}. Likely causes: {"; ".join(causes)}.'
