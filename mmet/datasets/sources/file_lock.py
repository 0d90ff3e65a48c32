"""Letting one process make a file that several need.

File locks work before the process group exists, and have no collective's time-out.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def taking_turns(path: Path) -> Iterator[Callable[[], None]]:
    """Let the first process in alone, then all the others at once, and let none out before the last is done.

    So if the first leaves nothing at ``path``, the others do the work side by side, and the first waits for
    them here, not in a collective. Where there are no locks, all go in at once.

    Yields:
        A function with which the first process lets the others in early.
    """
    with ExitStack() as stack:
        turn, presence = (_Lock(path.with_suffix(ending), stack) for ending in ('.lock', '.busy'))
        presence.take(alone=False)
        if not turn.take(alone=True, wait=False):
            turn.take(alone=False)
        yield turn.release
        turn.release()
        presence.release()
        presence.take(alone=True)


class _Lock:
    """A lock on a file that is removed with ``stack``. It does nothing where it cannot be had."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._file = None
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            self._file = stack.enter_context(path.open('a+b'))
            stack.callback(_remove, path)

    def take(self, alone: bool, wait: bool = True) -> bool:
        return self._flock('LOCK_EX' if alone else 'LOCK_SH', wait)

    def release(self) -> None:
        self._flock('LOCK_UN')

    def _flock(self, operation: str, wait: bool = True) -> bool:
        if sys.platform == 'win32' or self._file is None:
            return False
        import fcntl

        try:
            fcntl.flock(self._file, getattr(fcntl, operation) | (0 if wait else fcntl.LOCK_NB))
        except OSError:
            return False
        return True


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
