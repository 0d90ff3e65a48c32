"""What ``mmet pack`` shows."""

from __future__ import annotations

import os
import time
from datetime import timedelta

from rich.progress import BarColumn, Progress

from mmet.datasets.packs.manifest import Manifest, data_file
from mmet.datasets.packs.packing import byte_size

_BAR_SECONDS, _LINE_SECONDS = 0.2, 30.0
_LISTED = 10


class PackMeter:
    """Shows the progress: as a bar in a terminal, and as a line now and then anywhere else."""

    def __init__(self) -> None:
        # Without a thread of its own, the bar does not stand in the way of forking the workers.
        self._bar = Progress('Packing', BarColumn(20), '{task.description}', auto_refresh=False)
        self._task = self._bar.add_task('', total=1)
        self.start: tuple[float, float, int] | None = None
        self._due = 0.0
        self._shown = 0.0

    def __call__(self, share: float, images: int) -> None:
        now = time.monotonic()
        if self.start is None:
            self.start, self._due = (now, share, images), now + 1
            if images:
                print(f'Going on from {images:,} images.', flush=True)
        elif now >= self._due or share >= 1 > self._shown:
            seconds, gained = max(now - self.start[0], 1e-6), share - self.start[1]
            eta = timedelta(seconds=round(seconds * max(1 - share, 0) / gained)) if gained > 0 else '?'
            text = f'{share:.0%}, {images:,} images, {(images - self.start[2]) / seconds:,.0f} a second, ETA {eta}'
            if self._bar.console.is_terminal:
                self._bar.update(self._task, completed=share, description=text)
                self._bar.start()
                self._bar.refresh()
            else:
                print(f'Packing: {text}', flush=True)
            self._due = now + (_BAR_SECONDS if self._bar.console.is_terminal else _LINE_SECONDS)
            self._shown = share

    def close(self) -> None:
        """Give the terminal its cursor back."""
        if self._bar.live.is_started:
            self._bar.stop()


def describe_pack(manifest: Manifest) -> str:
    """Return what a pack holds, a line for each split and each set of copies."""
    lines = []
    for name, state in sorted(manifest.splits.items()):
        lines.append(f'{name}: {state.count:,} images, {byte_size(manifest.files[data_file(name)][0])}')
        lines += [
            f'  copies at {side}: {count:,} images, {byte_size(manifest.files[data_file(name, side)][0])}'
            for side, count in zip(manifest.sides, state.copies)
            if count
        ]
        if name == 'train' and not any(state.copies):
            lines.append(f'  no copies: the files are too small for them at --final-size {manifest.final_size}')
    total = sum(size for size, _ in manifest.files.values())
    originals = sum(manifest.files[data_file(name)][0] for name in manifest.splits)
    classes = f'{len(manifest.classes):,} classes' if manifest.classes else 'No labels'
    return '\n'.join([*lines, f'{classes}; {byte_size(total)} in all, {total / originals:.2f} times the images.'])


def list_unreadable(manifest: Manifest, path: str) -> None:
    """Print the first of the images that could not be decoded, which ``path`` lists."""
    count = sum(state.unreadable for state in manifest.splits.values())
    if not count:
        return
    print(f'Unreadable: {count:,}, listed in {path}. Training replaces such an image; validation stops at it.')
    if os.path.isfile(path):
        with open(path, encoding='utf-8', errors='replace') as file:
            for _, line in zip(range(_LISTED), file):
                print(' ', ''.join(filter(str.isprintable, line)))
