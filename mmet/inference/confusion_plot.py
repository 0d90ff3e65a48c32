"""The picture of a confusion matrix."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator, PercentFormatter

from mmet.analysis.output import figure

# The number of images for each (true, predicted) pair of labels that has any.
Cells = Mapping[tuple[int, int], int]

_MOST_NAMED = 25
_MOST_CELLS = 250  # Along a side, so that each still has a few pixels.
_PAIRS = 25
_LONGEST_NAME = 28


def most_confused(cells: Cells) -> list[tuple[int, int, int]]:
    """The true label, the predicted one and the count of each kind of mistake, the commonest first."""
    return sorted(((*pair, count) for pair, count in cells.items() if pair[0] != pair[1]), key=lambda p: (-p[2], p))


def draw_confusion(path: Path, cells: Cells, names: Sequence[str]) -> None:
    """Draw a few classes with their names and counts, and many as an overview beside the most confused pairs."""
    names = [name if len(name) <= _LONGEST_NAME else f'{name[: _LONGEST_NAME - 9]}…{name[-8:]}' for name in names]
    few = len(names) <= _MOST_NAMED
    side = max(3.5, 0.45 * len(names)) + 0.07 * max(map(len, names)) + 1
    with warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'Glyph .* missing')  # The tables have the names, whatever fonts there are.
        with figure(path, *((side + 1, side) if few else (16, 7.5))) as canvas:
            if few:
                matrix = canvas.subplots()
            else:
                matrix, bars = canvas.subplots(1, 2, width_ratios=(2.2, 1))
                _draw_pairs(bars, cells, names)
            shares = _draw_shares(matrix, cells, len(names))
            if few:
                _label_cells(matrix, cells, names, shares)
            else:
                matrix.set_aspect('auto')  # Beside long names, a fixed one pushes the labels off the page.


def _draw_shares(axes: Axes, cells: Cells, count: int) -> np.ndarray:
    """Colour each cell by its share of the true class. A dot that stands for several cells shows the largest."""
    true, predicted = np.array(list(cells)).T
    images = np.array(list(cells.values()))
    merged = -(-count // _MOST_CELLS)
    shares = np.zeros((-(-count // merged),) * 2)
    np.maximum.at(shares, (true // merged, predicted // merged), images / np.bincount(true, images)[true])
    end = len(shares) * merged - 0.5
    # Mistakes are small shares, which a linear scale would leave white.
    picture = axes.imshow(shares, 'Blues', PowerNorm(0.5, 0, 1), interpolation='nearest', extent=(-0.5, end, end, -0.5))
    axes.figure.colorbar(picture, shrink=0.7, format=PercentFormatter(1), label='share of the true class')
    right = images[true == predicted].sum() / images.sum()
    axes.set(
        title=f'{images.sum():,} images in {count:,} classes, {right:.1%} right', xlabel='predicted', ylabel='true'
    )
    if merged > 1:
        axes.set_xlabel(f'predicted (a dot shows the largest of {merged}×{merged} cells)')
    axes.spines[:].set_visible(True)
    return shares


def _label_cells(axes: Axes, cells: Cells, names: Sequence[str], shares: np.ndarray) -> None:
    axes.set_xticks(range(len(names)), names, rotation=45, ha='right', rotation_mode='anchor')
    axes.set_yticks(range(len(names)), names)
    for (true, predicted), count in cells.items():
        colour = 'white' if shares[true, predicted] > 0.4 else 'black'
        axes.text(predicted, true, str(count), ha='center', va='center', color=colour, fontsize=9)


def _draw_pairs(axes: Axes, cells: Cells, names: Sequence[str]) -> None:
    pairs = most_confused(cells)[:_PAIRS]
    axes.bar_label(axes.barh(range(len(pairs)), [count for *_, count in pairs]), padding=3)
    axes.set_yticks(range(len(pairs)), [f'{names[true]} → {names[predicted]}' for true, predicted, _ in pairs])
    axes.set(title='Most confused: true → predicted' if pairs else 'No mistakes', xlabel='images', ylim=(_PAIRS, -1))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
