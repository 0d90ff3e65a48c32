"""Counting the files that training had to go without."""

from __future__ import annotations

import logging
import math

import torch
from mmengine.logging import print_log

from mmet.errors import SetupError, UnreadableImageError


class UnreadableFiles:
    """The unreadable files that the workers of one rank have met.

    Args:
        count: The number of files in the dataset.
        max_share: The share of them that may be unreadable. None is 1%, but at least 10 files or a
            tenth of the dataset, whichever is fewer.
    """

    def __init__(self, count: int, max_share: float | None = None) -> None:
        if max_share is None:
            self.limit = max(count // 100, min(10, math.ceil(count / 10)))
        elif 0 <= max_share <= 1:
            self.limit = math.floor(max_share * count + 1e-9)
        else:
            raise SetupError(f'`max_unreadable` is a share from 0 to 1, not {max_share!r}.')
        # A flag for each file needs no lock, and counts a file once however often it comes up.
        self._met = torch.zeros(count, dtype=torch.bool).share_memory_()

    def record(self, position: int, error: UnreadableImageError) -> None:
        """Report a file the first time that it is met, and stop if it is one too many."""
        is_new = not self._met[position]
        self._met[position] = True
        met = int(self._met.count_nonzero())
        if met > self.limit:
            raise SetupError(
                f'{met} of the {len(self._met):,} training images are unreadable, and at most '
                f'{self.limit} may be. Repair or remove them, or raise the share `max_unreadable` of the '
                f'dataset. Last: {error}'
            )
        if is_new:
            message = f'Another image takes the place of an unreadable one ({met} of at most {self.limit})'
            print_log(f'{message}: {error}', 'current', logging.WARNING)
