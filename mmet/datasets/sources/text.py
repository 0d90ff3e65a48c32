"""Reading text files as editors and spreadsheets save them."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from typing import BinaryIO

from mmet.errors import SetupError

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), 'utf-32'),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), 'utf-16'),
    ((codecs.BOM_UTF8,), 'utf-8-sig'),
)
_UNDECODED = re.compile('[\udc80-\udcff]')
# Marks left inside joined files, zero-width spaces, and the end-of-file character of DOS.
_PADDING = ' \t\n\r\f\v\xa0\u3000\ufeff\u200b\x1a\0'


def read_lines(path: str, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Yield the number and the trimmed text of each line that is not blank.

    Args:
        path: The file.
        encoding: The code page of a file that is neither UTF-8, UTF-16 nor UTF-32.
    """
    try:
        with open(path, 'rb') as file:
            yield from decode_lines(file, path, encoding)
    except OSError as error:
        raise SetupError(f'Cannot read {path}: {error.strerror}.') from None


def decode_lines(file: BinaryIO, name: str, encoding: str | None = None) -> Iterator[tuple[int, str]]:
    """Like :func:`read_lines`, for an open file that messages call ``name``."""
    encoding = _marked_encoding(file.read(256)) or encoding or 'utf-8'
    file.seek(0)
    try:
        for number, line in enumerate(io.TextIOWrapper(file, encoding, 'surrogateescape'), 1):
            if not line.isascii() and _UNDECODED.search(line):
                raise SetupError(
                    f'{name}, line {number}: {line.strip()[:200]!a} is not {encoding} text. Save the file as '
                    "UTF-8, or give the dataset its code page, such as encoding='cp1252'."
                )
            if line := line.strip(_PADDING):
                yield number, line
    except (UnicodeError, LookupError) as error:
        raise SetupError(f'Cannot read {name} as {encoding} text: {error}.') from None


def _marked_encoding(start: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if start.startswith(marks):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8:  # UTF-16 with no mark: every other byte of ASCII text is zero.
        return 'utf-16-le' if odd > even else 'utf-16-be'
    return None
