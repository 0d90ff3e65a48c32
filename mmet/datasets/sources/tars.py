"""Reading tars from front to back. Unlike ``tarfile`` alone, this notices every kind of early end."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import re
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

from mmet.errors import SetupError

from .scan import is_visible

TAR_ENDINGS = ('.tar', '.tar.gz', '.tgz', '.tar.bz2', '.tar.xz')

_COMPRESSIONS: dict[bytes, Any] = {b'\x1f\x8b': gzip.open, b'BZh': bz2.open, b'\xfd7zXZ': lzma.open}
_LARGEST_RECORD = 1 << 20
_MEMBERS_TO_TELL = 8


class Tar:
    """An open tar, compressed or not. Nothing of it is ever written to the disk.

    Attributes:
        where: What to call it in messages.
    """

    def __init__(self, file: IO[bytes], where: str) -> None:
        self.where = where
        self._raw = self._file = file
        with self._reporting():
            if decompress := _decompressor(file):
                self._file = decompress(file)
            self._tar = tarfile.TarFile(fileobj=self._file, tarinfo=_StrictHeader)

    @property
    def is_compressed(self) -> bool:
        """Whether passing over a member takes as long as reading it."""
        return self._file is not self._raw

    def tell(self) -> int:
        """Return how far the file has been read, in its own bytes."""
        return self._raw.tell()

    def members(self) -> Iterator[tuple[str, tarfile.TarInfo]]:
        """Yield each file that is not hidden, with its name as a relative path that stays in its folder."""
        with self._reporting():
            while (member := self._tar.next()) is not None:
                self._tar.members.clear()  # type: ignore[attr-defined]  # It would remember them all.
                parts = [part for part in member.name.replace('\\', '/').split('/') if part not in ('', '.', '..')]
                if parts and not member.isdir() and all(map(is_visible, parts)):
                    yield '/'.join(parts), member
            self._check_end()

    def read(self, member: tarfile.TarInfo) -> bytes:
        """Return the bytes of the member that was yielded last."""
        with self._reporting():
            return self._open(member).read()

    def inner(self, name: str, member: tarfile.TarInfo) -> Tar:
        """Open the member that was yielded last, as a tar."""
        return Tar(self._open(member), f'{name} in {self.where}')

    def _open(self, member: tarfile.TarInfo) -> IO[bytes]:
        file = self._tar.extractfile(member) if member.isreg() else None
        if file is None:
            raise SetupError(f'{member.name} in {self.where} is a link, not a file.')
        return file

    def _check_end(self) -> None:
        """A download that reserved its space ends in zeros, which pass for the mark of the end."""
        padding = self._file.read(_LARGEST_RECORD)  # This also reaches the checksum of a compressed file.
        in_large_records = self._file.tell() % (1 << 15) == 0
        most = _LARGEST_RECORD - 1 if in_large_records else tarfile.RECORDSIZE + tarfile.BLOCKSIZE
        if len(padding) > most or any(padding):
            raise tarfile.ReadError('it has a blank stretch in place of a member')

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (tarfile.TarError, EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise damaged(self.where, error) from None


@contextmanager
def open_tar(path: str) -> Iterator[Tar]:
    """Open the tar at ``path``."""
    with open_file(path) as file:
        yield Tar(file, path)


def first_members(path: str) -> list[str] | None:
    """Return the first names in a tar; none for another kind of file; None if it is damaged, which reading will say."""
    if not tar_stem(path):
        return []
    try:
        with open_tar(path) as tar:
            return [name for name, _ in islice(tar.members(), _MEMBERS_TO_TELL)]
    except SetupError:
        return None


def is_numbered(path: str) -> bool:
    """Whether a tar is named as one of a series of shards."""
    return bool(re.fullmatch(r'(.*[-_.])?\d+', tar_stem(path)))


def open_file(path: str) -> IO[bytes]:
    """Open an archive's file, or stop with the reason."""
    try:
        return open(path, 'rb')
    except OSError as error:
        raise SetupError(f'Cannot read {path}: {error.strerror}.') from None


def require_whole(path: str) -> None:
    """Refuse, without reading it, an uncompressed tar that lacks the mark of the end."""
    with open_file(path) as file:
        if _decompressor(file):
            return
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - tarfile.BLOCKSIZE, 0))
        if not size or size % tarfile.BLOCKSIZE or any(file.read()):
            raise damaged(path, f'it breaks off after {size:,} bytes')


def damaged(where: str, reason: object) -> SetupError:
    """Return the error for an archive that cannot be read to its end."""
    return SetupError(f'{where} is truncated or damaged ({str(reason).strip(" .")}). Download or copy it again.')


def tar_stem(name: str) -> str:
    """Return the last part of a tar's path without its ending; '' for a file of another kind."""
    name = os.path.basename(name)
    return next((name[: -len(ending)] for ending in TAR_ENDINGS if name.lower().endswith(ending)), '')


def _decompressor(file: IO[bytes]) -> Any:
    start = file.read(8)
    file.seek(0)
    return next((opener for magic, opener in _COMPRESSIONS.items() if start.startswith(magic)), None)


class _StrictHeader(tarfile.TarInfo):
    """``tarfile`` takes a missing or garbled header for the end of the archive."""

    @classmethod
    def fromtarfile(cls, tar: tarfile.TarFile) -> Any:
        try:
            return super().fromtarfile(tar)
        except tarfile.HeaderError as error:
            if isinstance(error, tarfile.EOFHeaderError):  # type: ignore[attr-defined]
                raise
            raise tarfile.ReadError(str(error)) from None
