"""Picking the one number that stands for a validation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mmet.errors import SetupError

TOP1 = 'accuracy/top1'


def choose_metric(metrics: Mapping[str, Any], wanted: str | None = None) -> str:
    """Return ``wanted`` if it is among ``metrics``; without it, top-1 accuracy or the only metric."""
    names = [name for name, value in metrics.items() if isinstance(value, (int, float))]
    if wanted is None:
        usual = [name for name in names if not name.startswith('no_ema/')] or names
        candidates = [TOP1] if TOP1 in usual else [name for name in usual if name.endswith(TOP1)] or usual
        if len(candidates) == 1:
            return candidates[0]
    elif wanted in names:
        return wanted
    raise SetupError(
        f'The validation gives no single {wanted or TOP1!r}. '
        f'Choose one of its metrics with --metric: {", ".join(names) or "(it gives none)"}.'
    )
