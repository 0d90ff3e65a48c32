"""Keeping data-loader workers alive while the main process answers a signal to stop."""

from __future__ import annotations

import gc
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch.utils.data import DataLoader


@contextmanager
def shielded_workers(*loaders: Any) -> Iterator[None]:
    """Inside, the workers that these torch loaders start ignore SIGTERM and SIGUSR1. At the end, they are stopped.

    torchrun and Slurm signal every process of a job. A worker that died of it would crash the step that the
    main process has to finish before it can checkpoint. Workers still end when their parent does.
    """
    shielded = multiprocessing.RawValue('b', True)
    inits: dict[Any, Any] = {loader: loader.worker_init_fn for loader in loaders if isinstance(loader, DataLoader)}
    for loader, init in inits.items():
        loader.worker_init_fn = partial(_init_worker, shielded, init)
    try:
        yield
    finally:
        shielded.value = False  # At exit, Python ends any worker that is left with SIGTERM, and waits for it.
        for loader, init in inits.items():
            loader.worker_init_fn = init
            if loader._iterator is not None:
                loader._iterator._shutdown_workers()
                loader._iterator = None


def _init_worker(shielded: Any, init: Callable[[int], None] | None, worker: int) -> None:
    def on_stop(*_: Any) -> None:
        if not shielded.value:
            os._exit(0)

    signal.signal(signal.SIGTERM, on_stop)
    if hasattr(signal, 'SIGUSR1') and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:
        signal.signal(signal.SIGUSR1, on_stop)
    # A full collection would walk all that the worker inherited, and so copy those pages from its parent.
    gc.freeze()
    if init is not None:
        init(worker)
