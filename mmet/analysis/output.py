"""Writing results: figures, JSON, CSV and tables for the terminal."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from rich.cells import cell_len

from mmet.errors import SetupError
from mmet.files import atomic_write

from .spreadsheet import csv_lines

FORMAT_VERSION = 1

# Matplotlib's own font has no Chinese, Japanese or Korean; these stand in where they are installed.
_FALLBACK_FONTS = ('Noto Sans CJK SC', 'Noto Sans CJK JP', 'WenQuanYi Zen Hei', 'PingFang SC', 'SimHei')
_STYLE = {
    'text.parse_math': False,
    'text.usetex': False,
    'font.size': 10,
    'axes.titlesize': 11,
    'axes.spines.top': False,
    'axes.spines.right': False,
    'legend.frameon': False,
    'grid.alpha': 0.3,
}


def make_directory(path: str | Path) -> Path:
    """Create the folder for a command's results, before the work that fills it."""
    path = Path(path).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SetupError(f'Cannot create the folder {path}: {error.strerror}.') from error
    return path


@contextmanager
def figure(path: Path, width: float, height: float) -> Iterator[Figure]:
    """Give a figure of that many inches, and save it as a PNG. Its text is never read as TeX."""
    installed = {font.name for font in fontManager.ttflist}
    fonts = ['DejaVu Sans', *(name for name in _FALLBACK_FONTS if name in installed)]
    style: Any = {**_STYLE, 'font.family': fonts}
    with matplotlib.rc_context(style):
        canvas = Figure(figsize=(width, height), layout='constrained')
        yield canvas
        with atomic_write(path) as file:
            canvas.savefig(file, format='png', dpi=120)


def add_legend(owner: Axes | Figure, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """Add a legend that shows every label; Matplotlib alone drops those that begin with an underscore."""
    legend = owner.legend(handles, ['label'] * len(labels), **options)
    for text, label in zip(legend.get_texts(), labels):
        text.set_text(label)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write ``content`` under a format version."""
    text = json.dumps({'format_version': FORMAT_VERSION, **content}, indent=2, allow_nan=False)
    with atomic_write(path) as file:
        file.write(f'{text}\n'.encode())


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows that share their keys. Text that a spreadsheet would run gets a leading quote."""
    lines = csv_lines([list(rows[0]), *(row.values() for row in rows)])
    with atomic_write(path) as file:
        file.write(''.join(lines).encode())


def format_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out a table with its first column to the left and the others to the right."""
    widths = [max(map(cell_len, column)) for column in zip(header, *rows)]

    def line(cells: Sequence[str]) -> str:
        pads = [' ' * (width - cell_len(cell)) for cell, width in zip(cells, widths)]
        rest = (pad + cell for pad, cell in zip(pads[1:], cells[1:]))
        return '  '.join([cells[0] + pads[0], *rest]).rstrip()

    return '\n'.join(map(line, [header, ['-' * width for width in widths], *rows]))


def format_duration(seconds: float) -> str:
    """Give seconds as ``H:MM:SS``."""
    minutes, seconds = divmod(round(seconds), 60)
    return f'{minutes // 60}:{minutes % 60:02}:{seconds:02}'


def printable(name: str) -> str:
    """Escape what cannot be shown in a name: control characters, and a path's undecodable bytes."""
    return ''.join(char if char.isprintable() else ascii(char)[1:-1] for char in name)
