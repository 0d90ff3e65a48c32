"""What can end a run early, agreed between the ranks: SIGTERM, and a loss that stays non-finite."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from mmet.engine.checkpoints.finite import ADVICE, has_finite_weights, non_finite_weights
from mmet.errors import DivergedError

# Mixed precision survives a few overflows in a row. This many steps is not that.
PATIENCE = 20


class Guard:
    """Watches a run, so that all ranks stop at the same step or none does.

    Attributes:
        group: A process group on the CPU, for small messages that must not wait for a GPU; None on one rank.
        bad_steps: The steps in a row, up to now, with a non-finite loss on some rank.
    """

    def __init__(self) -> None:
        several = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
        self.group: Any = None
        if several:
            self.group = dist.group.WORLD if dist.get_backend() == 'gloo' else dist.new_group(backend='gloo')
        self.bad_steps = 0
        self._signalled = False

    @contextmanager
    def catching_sigterm(self) -> Iterator[None]:
        """Inside, SIGTERM is noted for `after_step` instead of ending the process."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = signal.signal(signal.SIGTERM, lambda *_: setattr(self, '_signalled', True))
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)

    def after_step(self, loss: float, step: int) -> bool:
        """Raise if the run has diverged. Return whether any rank has had SIGTERM."""
        signalled, bad = self._on_any_rank(self._signalled, not math.isfinite(loss))
        self.bad_steps = self.bad_steps + 1 if bad else 0
        if self.bad_steps >= PATIENCE:
            raise DivergedError(f'The loss has been non-finite for {PATIENCE} steps, up to step {step}. {ADVICE}')
        return signalled

    def check_weights(self, model: nn.Module, step: int) -> None:
        """Raise, on all ranks, if the weights on any are past saving."""
        if self._on_any_rank(not has_finite_weights(model))[0]:
            raise non_finite_weights(step)

    def _on_any_rank(self, *flags: bool) -> list[bool]:
        if self.group is None:
            return list(flags)
        votes = torch.tensor(flags, dtype=torch.int32)
        dist.all_reduce(votes, group=self.group)
        return [count > 0 for count in votes.tolist()]
