"""Which of a table's columns hold the class, and what a row's class is."""

from __future__ import annotations

import ast
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from mmet.datasets.sources.index import first_few
from mmet.datasets.sources.other_tasks import ONE_CLASS_EACH
from mmet.errors import SetupError

Columns = Mapping[str, Sequence[str]]

_LABEL = re.compile(r'(gt|fine)?(labels?|class(es)?|cls|category|target|choices?)(id|idx|index|name)?|y')
_BOOKKEEPING = re.compile(
    r'|unnamed\d*|(row|image|img|annotation)?(id|idx|index)|key|no|annotator|(created|updated)at|leadtime|agreement'
    r'|(original|image|img)?(width|height)|(file)?size(bytes)?|k?fold|isvalid|split|usage|url|license|md5|sha\d*'
)
_SHAPES = re.compile(r'bbox(es)?|boxes|xmin|xcenter|segmentation|encodedpixels|rle(mask)?|predictionstring|mask(path)?')
_SHAPE_IN_CELL = re.compile(r'["\'](bbox|(rectangle|polygon|brush|keypoint|ellipse)labels|points|x|xmin)["\']\s*:')
_QUANTITY = re.compile(r'.*(count|price|score|weight)|(bone)?age')
_BLANK = frozenset({'', 'nan', 'n/a', '#n/a', 'null', '?', '-', 'unlabeled', 'unlabelled'})
_BITS = {'0': 0, '1': 1, 'false': 0, 'true': 1, '': 0}
_FEW_ROWS, _MANY_NUMBERS = 20, 30


class NoLabelsError(SetupError):
    """A table has nothing that could be a class."""


@dataclass(frozen=True)
class Choice:
    """The column of the class, or the one-hot columns.

    Attributes:
        names: The columns.
        is_sure: Whether the table or the user calls it the label. Else it is the only column that could be.
    """

    names: tuple[str, ...]
    is_sure: bool

    def label(self, cells: Sequence[str], where: str) -> str:
        """Return the class in the ``cells`` of these columns; '' if there is none."""
        if len(self.names) > 1:
            found = [name for name, cell in zip(self.names, cells) if _BITS.get(_plain(cell).lower())]
        else:
            found = list(_values(cells[0]))
        found = [text for text in found if text.lower() not in _BLANK]
        if len(found) > 1:
            advice = ' To learn one of those columns, name it with --label-column.' * (len(self.names) > 1)
            raise SetupError(
                f'{where} has several labels, {first_few(found)}: it is multi-label. {ONE_CLASS_EACH}{advice}'
            )
        return ''.join(found)


def is_label_name(name: str) -> bool:
    """Whether a column is named as that of the class."""
    return bool(_LABEL.fullmatch(_key(name)))


def choose_column(columns: Columns, where: str, wanted: str | None = None, is_sample: bool = False) -> Choice:
    """Find the class among the columns beside the images'. Stop if it is unclear, or if the data is for another task.

    Args:
        columns: The cells under each name.
        where: What to call the table.
        wanted: The user's choice.
        is_sample: Whether these are only the first rows, in which the class may not vary.
    """
    listed = f'Its other columns are {first_few(columns, 30)}' if columns else 'It has no other column'
    if wanted:
        named = [name for name in columns if name == wanted] or [n for n in columns if _key(n) == _key(wanted)]
        if not named:
            raise NoLabelsError(f'{where} has no column {wanted!r} for --label-column. {listed}.')
        _require_classes(columns, named[0], where)
        return Choice((named[0],), True)
    values = {name: set(map(_plain, set(cells))) for name, cells in columns.items()}
    bits = [name for name in columns if name and values[name] != {''} and {v.lower() for v in values[name]} <= {*_BITS}]
    bits = [name for name in bits if not _BOOKKEEPING.fullmatch(_key(name)) or _key(name) == 'no']
    others = [name for name in columns if name not in bits and not _BOOKKEEPING.fullmatch(_key(name))]
    others = [name for name in others if not {value.lower() for value in values[name]} <= _BLANK]
    _refuse_shapes(columns, where)
    if not any(map(is_label_name, others + bits)) and (empty := list(filter(is_label_name, columns))):
        raise NoLabelsError(f'The column {empty[0]!r} of {where} is empty.')
    if len(bits) > 1 and not others:  # Its rows will tell if it is multi-label.
        return Choice(tuple(bits), True)
    named = [name for name in others + bits if is_label_name(name)]
    if not named and len(bits) > 2 and all(_ones(row) == 1 for row in zip(*(columns[name] for name in bits))):
        return Choice(tuple(bits), True)
    possible = named or [name for name in others + bits if not _is_free_text(columns[name], values[name])]
    if not is_sample:
        possible = [name for name in possible if len(values[name]) > 1] or possible
    if not possible:
        kind = ': text that differs for each image is a caption, not a class' if others else ''
        raise NoLabelsError(f'{where} has no column of classes{kind}. {listed}.')
    # Of a number and a name for the same classes, the name says more.
    best = min(possible, key=lambda name: all(map(_is_number, values[name])))
    _require_classes(columns, best, where, only_one=len(possible) == 1)
    is_quantity = all(map(_is_number, values[best])) and (
        len(values[best]) > _MANY_NUMBERS or _QUANTITY.fullmatch(_key(best))
    )
    if (is_quantity and not named) or not all(same_division(columns[best], columns[name]) for name in possible):
        raise SetupError(
            f'Cannot tell which column of {where} is the class. {listed}. Name it, as in --label-column '
            f'{shlex.quote(best)}'
        )
    return Choice((best,), bool(named))


def same_division(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two columns put the rows in the same groups."""
    return len(set(zip(first, second))) == len(set(first)) == len(set(second))


def _refuse_shapes(columns: Columns, where: str) -> None:
    keys = set(map(_key, columns))
    shapes = [name for name in columns if _SHAPES.fullmatch(_key(name)) and {*columns[name]} - {*_BITS}]
    shapes += [name for name, cells in columns.items() if any(map(_SHAPE_IN_CELL.search, cells[:_FEW_ROWS]))]
    if shapes or ({'x', 'y'} <= keys and keys & {'w', 'width'} and 'z' not in keys):
        raise SetupError(
            f'{where} has boxes or masks ({(shapes or ["x"])[0]!r}): it is for detection or segmentation. '
            f'{ONE_CLASS_EACH} If a column has that class, name it with --label-column.'
        )


def _require_classes(columns: Columns, name: str, where: str, only_one: bool = True) -> None:
    """Refuse a column of measurements, or of tags."""
    values = {value for value in map(_plain, set(columns[name])) if value.lower() not in _BLANK}
    fractions = sorted(value for value in values if re.fullmatch(r'[-+]?\d*[.,]\d+(e[-+]?\d+)?', value))
    if only_one and len(fractions) > _FEW_ROWS / 4 and all(map(_is_number, values)):
        raise SetupError(
            f'The column {name!r} of {where} holds measurements, such as {fractions[0]}: that is regression. '
            f'{ONE_CLASS_EACH}'
        )
    if only_one and _key(name) == 'tags' and (joined := sorted(value for value in values if ' ' in value)):
        raise SetupError(
            f'{where} has several labels for an image ({joined[0]!r}): it is multi-label. {ONE_CLASS_EACH}'
        )


def _is_free_text(cells: Sequence[str], values: set[str]) -> bool:
    is_long = sum(len(value.split()) for value in values) > 5 * len(values)
    is_unique = len(values) > 0.9 * len(cells) and (is_long or len(cells) > _FEW_ROWS)
    return is_unique and not all(map(_is_number, values))


def _ones(cells: Sequence[str]) -> int:
    return sum(_BITS[_plain(cell).lower()] for cell in cells)


@lru_cache(4096)
def _values(cell: str) -> tuple[str, ...]:
    """The labels in a cell, which may be a list as JSON or Python writes it, or Label Studio's choices."""
    value: Any = cell
    if cell.startswith(('[', '{')):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            value = ast.literal_eval(cell)
    if isinstance(value, dict) and len(value) == 1:
        (value,) = value.values()
    return tuple(_plain(str(item)) for item in (value if isinstance(value, list) else [value]))


@lru_cache(4096)
def _plain(cell: str) -> str:
    """A whole number without the decimals that programs give it, and a text with single spaces."""
    if re.fullmatch(r'[-+]?\d{1,15}([.,]0+|(\.\d+)?e[-+]\d\d)', cell, re.IGNORECASE):
        number = float(cell.replace(',', '.'))
        return str(int(number)) if number.is_integer() else cell
    return ' '.join(cell.split())


def _is_number(text: str) -> bool:
    return not text or bool(re.fullmatch(r'[-+]?\d*[.,]?\d+(e[-+]?\d+)?', text))


def _key(name: str) -> str:
    return re.sub(r'[\W_]', '', name).lower()
