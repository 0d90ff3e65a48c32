"""``mmet pack``: put a dataset in a few large files, with small copies for the early stages."""

from __future__ import annotations

import argparse
import os
import shlex
import sys
import time
from contextlib import closing
from datetime import timedelta

from rich.progress import BarColumn, Progress

from mmet.cores_and_ranks import cores_of_rank
from mmet.datasets.packs import make_pack
from mmet.datasets.packs.manifest import UNREADABLE, Manifest, data_file
from mmet.datasets.packs.packing import byte_size
from mmet.datasets.packs.reading import verify_pack
from mmet.errors import SetupError

_BAR_SECONDS, _LINE_SECONDS = 0.2, 30.0
_LISTED = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('source', metavar='SRC', help='a data folder, a folder of tars or shards, or one tar')
    parser.add_argument('out', metavar='OUT', nargs='?', help='the folder of the pack; an unfinished one goes on')
    parser.add_argument(
        '--final-size',
        type=int,
        default=224,
        metavar='SIZE',
        help='the size (short side) that training ends at, from which the copies are chosen; default 224',
    )
    parser.add_argument('--workers', type=int, default=cores_of_rank(), metavar='N', help='default: one a core')
    parser.add_argument('--verify', action='store_true', help='SRC is a pack: check every byte of it')


def run(args: argparse.Namespace) -> int:
    if args.verify != (args.out is None):
        raise SetupError('Use `mmet pack SRC OUT` to make a pack, or `mmet pack --verify PACK` to check one.')
    if args.verify:
        print(_contents(verify_pack(os.path.expanduser(args.source))), f'{args.source} is sound.', sep='\n')
        return 0
    try:
        with closing(_Meter()) as meter:
            manifest = make_pack(args.source, args.out, args.final_size, args.workers, meter)
    except KeyboardInterrupt:
        print('Stopped. Run the same command to go on.', file=sys.stderr)
        return 130
    if meter.start is None:
        print(f'{args.out} is packed already. If you have edited images since, delete it and pack again.')
    print(_contents(manifest))
    _list_unreadable(manifest, os.path.join(os.path.expanduser(args.out), UNREADABLE))
    holdout = '' if 'val' in manifest.splits or not manifest.classes else ' --val-split 0.2'
    if 'train' in manifest.splits:
        print(f'Next: mmet train CONFIG --data-root {shlex.quote(args.out)}{holdout} --fast')
    return 0


class _Meter:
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
        if self._bar.live.is_started:
            self._bar.stop()


def _contents(manifest: Manifest) -> str:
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


def _list_unreadable(manifest: Manifest, path: str) -> None:
    count = sum(state.unreadable for state in manifest.splits.values())
    if not count:
        return
    print(f'Unreadable: {count:,}, listed in {path}. Training replaces such an image; validation stops at it.')
    if os.path.isfile(path):
        with open(path, encoding='utf-8', errors='replace') as file:
            for _, line in zip(range(_LISTED), file):
                print(' ', ''.join(filter(str.isprintable, line)))
