"""Keeping data-loader workers alive while the main process answers SIGTERM."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class OutliveSigterm:
    """A ``worker_init_fn`` after which a worker obeys SIGTERM from its parent only.

    torchrun and Slurm signal every process of a job. A worker that died of it would crash the step that the
    main process has to finish before it can checkpoint. Workers still end when their parent does.

    Attributes:
        then: The ``worker_init_fn`` to call as well.
    """

    then: Callable[[int], None] | None = None

    def __call__(self, worker: int) -> None:
        if hasattr(signal, 'sigwaitinfo'):
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
            threading.Thread(target=_exit_when_told_by, args=(os.getppid(),), daemon=True).start()
        if self.then is not None:
            self.then(worker)


def _exit_when_told_by(parent: int) -> None:
    while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent:
        pass
    os._exit(0)
