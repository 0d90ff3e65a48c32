"""Interleaved timing, and the table and JSON file that every benchmark writes."""

from __future__ import annotations

import argparse
import ctypes
import json
import multiprocessing
import os
import platform
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Row:
    """One case beside its peer.

    Attributes:
        name: The case.
        peer: The case that it is compared with.
        per_second: The median number of items a second.
        speedup: The median, over rounds, of the peer's time an item over this case's.
        low: The smallest such ratio.
        high: The largest.
        target: The speed-up aimed for, if there is one.
    """

    name: str
    peer: str
    per_second: float
    speedup: float
    low: float
    high: float
    target: float | None = None


def make_parser(description: str | None, name: str, rounds: int = 7, device: bool = True) -> argparse.ArgumentParser:
    """Return a parser with the options that benchmarks share; ``device`` adds ``--device``."""
    parser = argparse.ArgumentParser(prog=f'python -m benchmarks.{name}', description=description)
    parser.add_argument('--rounds', type=positive_int, default=rounds, help='how often each case is timed')
    parser.add_argument(
        '--clock',
        choices=['wall', 'cpu'],
        default='wall',
        help="'cpu' is the time of the process and, on Linux, of its workers: for a busy machine",
    )
    parser.add_argument('--threads', type=positive_int, default=1, help="torch's threads")
    parser.add_argument('--json', type=Path, default=Path(f'work_dirs/benchmarks/{name}.json'), help='the output')
    if device:
        parser.add_argument('--device', type=_device, default='cpu', help="'cpu' or 'cuda'")
    return parser


def positive_int(text: str) -> int:
    """An argparse type."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f'must be 1 or more, not {text}')
    return int(text)


def interleave(cases: Mapping[str, Callable[[], int]], args: argparse.Namespace) -> dict[str, list[float]]:
    """Time every case once a round, after a round of warm-up, so that drift falls on all of them alike.

    Args:
        cases: Functions that do some work and return how many items it was.
        args: Parsed by a :func:`make_parser` parser.

    Returns:
        For each case, the seconds an item in each round.
    """
    torch.set_num_threads(args.threads)
    on_gpu = str(getattr(args, 'device', 'cpu')).startswith('cuda')

    def now() -> float:
        if on_gpu:
            torch.cuda.synchronize(args.device)
        return _cpu_seconds() if args.clock == 'cpu' and not on_gpu else time.perf_counter()

    for run in cases.values():
        run()
    seconds: dict[str, list[float]] = {name: [] for name in cases}
    for index in range(args.rounds):
        for name in list(cases)[:: -1 if index % 2 else 1]:
            start = now()
            items = cases[name]()
            seconds[name].append((now() - start) / items)
    return seconds


def compare(seconds: Mapping[str, Sequence[float]], name: str, peer: str, target: float | None = None) -> Row:
    """Compare two cases round by round."""
    ratios = [theirs / ours for theirs, ours in zip(seconds[peer], seconds[name])]
    per_second = 1 / statistics.median(seconds[name])
    return Row(name, peer, per_second, statistics.median(ratios), min(ratios), max(ratios), target)


def report(title: str, rows: Sequence[Row], args: argparse.Namespace, unit: str = 'images', **extra: Any) -> None:
    """Print a Markdown table, and write the rows, arguments, machine and ``extra`` to ``args.json``."""
    machine = _machine(args)
    print(f'{title}\n{machine["processor"]}, torch {machine["torch"]}')
    print(f'{args.rounds} rounds, {args.clock} clock\n')
    table = [('case', f'{unit}/s', 'speed-up (range)', 'against', 'target'), *map(_cells, rows)]
    widths = [max(map(len, column)) for column in zip(*table)]
    for line in [table[0], tuple('-' * width for width in widths), *table[1:]]:
        print('| ' + ' | '.join(cell.ljust(width) for cell, width in zip(line, widths)) + ' |')

    record = dict(format_version=FORMAT_VERSION, title=title, unit=unit, machine=machine, arguments=vars(args))
    args.json.parent.mkdir(parents=True, exist_ok=True)
    args.json.write_text(json.dumps({**record, 'rows': list(map(asdict, rows)), **extra}, indent=2, default=str))
    print(f'\nWritten to {args.json}')


def mean_and_spread(values: Sequence[float], digits: int = 1) -> str:
    """The mean, and with several values their standard deviation. With none, nothing."""
    if not values:
        return ''
    spread = f' ± {statistics.stdev(values):.{digits}f}' if len(values) > 1 else ''
    return f'{statistics.fmean(values):.{digits}f}{spread}'


def level_the_heap() -> None:
    """Give all threads one glibc heap that never shrinks, so that no case pays more for page faults than another."""
    trim_threshold, mmap_max, arena_max = -1, -4, -8
    if platform.libc_ver()[0] == 'glibc':
        for option, value in ((trim_threshold, 2**31 - 1), (mmap_max, 0), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def processor_name() -> str:
    """The CPU's name, with its family and model: a virtual machine gives one name to several generations."""
    cpuinfo = Path('/proc/cpuinfo')
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    facts = {key.strip(): value.strip() for key, _, value in (line.partition(':') for line in lines)}
    name = facts.get('model name') or platform.processor() or platform.machine()
    return f'{name} (family {facts["cpu family"]} model {facts["model"]})' if 'cpu family' in facts else name


def _cpu_seconds() -> float:
    children = multiprocessing.active_children() if sys.platform == 'linux' else []
    # Linux names the CPU clock of a process after its id, as clock_getcpuclockid(3) does.
    return time.process_time() + sum(time.clock_gettime(~child.pid << 3 | 2) for child in children if child.pid)


def _cells(row: Row) -> tuple[str, ...]:
    if row.name == row.peer:
        return row.name, f'{row.per_second:,.1f}', '', '', ''
    verdict = '' if row.target is None else f'{row.target:g}x: {"met" if row.speedup >= row.target else "MISSED"}'
    speedup = f'{row.speedup:.2f}x' + (f' ({row.low:.2f}-{row.high:.2f})' if row.low < row.high else '')
    return row.name, f'{row.per_second:,.1f}', speedup, row.peer, verdict


def _device(text: str) -> str:
    if text != 'cpu' and not (text.startswith('cuda') and torch.cuda.is_available()):
        raise argparse.ArgumentTypeError(f"{text!r} is not available: use 'cpu', or 'cuda' on a machine with a GPU")
    return text


def _machine(args: argparse.Namespace) -> dict[str, Any]:
    on_gpu = str(getattr(args, 'device', 'cpu')).startswith('cuda')
    processor = torch.cuda.get_device_name(args.device) if on_gpu else processor_name()
    return dict(processor=processor, cores=os.cpu_count(), python=platform.python_version(), torch=torch.__version__)
