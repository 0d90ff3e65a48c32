"""Finding out at the start, not at the first resume, whether all ranks see the checkpoints."""

from __future__ import annotations

import os
import time
import uuid
from contextlib import suppress
from pathlib import Path

from mmengine.dist import all_gather_object, broadcast_object_list, is_main_process
from mmengine.runner import Runner

from mmet.errors import CheckpointError

# A network file system may take a moment to show a new file on another node.
_PATIENCE_SECONDS = 10.0


def check_shared(runner: Runner, folder: Path) -> None:
    """Stop a run that resumes, or may have to, from a file that some rank cannot read. Call it on all ranks."""
    if runner.world_size == 1:
        return
    if runner._resume and runner._load_from is not None:
        if '://' not in str(runner._load_from) and (blind := _ranks_without(Path(runner._load_from).expanduser())):
            raise CheckpointError(
                f'Cannot resume: {blind} cannot see {runner._load_from}. Copy it to that path on each node, or '
                'put the work directory on a file system that the nodes share.'
            )
        return
    name = [f'.shared.{uuid.uuid4().hex}']
    broadcast_object_list(name)
    token = folder / name[0]
    if is_main_process():
        folder.mkdir(parents=True, exist_ok=True)
        token.touch()
    broadcast_object_list(name)  # The others look only once it is there.
    blind = _ranks_without(token)
    if is_main_process():
        token.unlink()
    problem = f'The nodes do not share {folder}: {blind} cannot see the checkpoints that rank 0 writes there'
    if blind and runner._resume:
        raise CheckpointError(f'{problem}, so this job could not resume. Choose a shared --work-dir, or drop --resume.')
    if blind:
        runner.logger.warning(f'{problem}. To resume, copy the checkpoint to the same path on each node first.')


def _ranks_without(path: Path) -> str:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not path.exists() and time.monotonic() < deadline:
        with suppress(OSError):
            os.listdir(path.parent)  # This refreshes NFS's memory of a missing file.
        time.sleep(0.2)
    ranks = [str(rank) for rank, sees in enumerate(all_gather_object(path.exists())) if not sees]
    return f'rank{"s" * (len(ranks) > 1)} {", ".join(ranks)}' if ranks else ''
