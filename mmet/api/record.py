"""``run.json``: the flags that shaped a run, so that going on with it needs no memory of them."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

from mmengine.dist import master_only
from mmengine.hooks import Hook

from mmet.engine.config.flags import Flags, flag_name
from mmet.errors import CheckpointError
from mmet.files import atomic_write

FORMAT_VERSION = 1
FILE_NAME = 'run.json'


@dataclass(frozen=True)
class RunRecord:
    """The values of the flags; None where the config decided.

    Attributes:
        epochs: From ``--epochs`` or ``--extend``, or what ``--hours`` chose.
        finished: Whether the loop came to its end, or a hook stopped it early.
    """

    epochs: float | None = None
    hours: float | None = None
    lr: float | None = None
    batch_size: int | str | None = None
    val_split: float | None = None
    pretrained: str | None = None
    finished: bool = False

    @classmethod
    def of(cls, flags: Flags) -> RunRecord:
        """The record of a new run."""
        pretrained = os.path.abspath(os.path.expanduser(flags.pretrained)) if flags.pretrained else None
        return cls(flags.epochs, flags.hours, flags.lr, flags.batch_size, flags.val_split, pretrained)

    @classmethod
    def read(cls, folder: Path) -> RunRecord:
        """The record in ``folder``. A run that has none was shaped by its config alone."""
        path = folder / FILE_NAME
        if not path.is_file():
            return cls()
        try:
            saved = json.loads(path.read_bytes())
            if (version := saved['format_version']) > FORMAT_VERSION:
                raise CheckpointError(
                    f'{path} has format {version}, and this mmet reads up to {FORMAT_VERSION}. Upgrade mmet.'
                )
            record = cls(**{field.name: saved[field.name] for field in fields(cls)})
            # The values must be ones that the flags could have had.
            Flags('config', hours=record.hours, lr=record.lr, batch_size=record.batch_size, extend=record.epochs)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise CheckpointError(
                f'Cannot read {path} ({type(error).__name__}: {error}). Delete it, and give the flags of the run again.'
            ) from error
        return record

    def differences(self, flags: Flags, **configured: float | None) -> list[str]:
        """The flags that would change the run. ``configured`` has the config's value for those that it had not."""
        found = []
        for name in ('epochs', 'hours', 'lr', 'val_split'):
            new, old = getattr(flags, name), getattr(self, name) or configured.get(name)
            if new is not None and new != old:
                was = 'not given' if old is None else f'{old:g}'
                found.append(f'{flag_name(name)} was {was} and is now {new:g}')
        # The file may have moved since: it is not read again.
        if flags.pretrained and Path(flags.pretrained).name != Path(self.pretrained or '').name:
            found.append(f'--pretrained was {self.pretrained or "not given"} and is now {flags.pretrained}')
        return found


class RecordHook(Hook):
    """Writes the record, once the checkpoint hook has accepted the work directory."""

    priority = 'LOWEST'

    def __init__(self, record: RunRecord) -> None:
        self._record = record

    def before_train(self, runner: Any) -> None:
        self._write(runner, replace(self._record, finished=self._record.finished and runner.iter >= runner.max_iters))

    def after_train(self, runner: Any) -> None:
        self._write(runner, replace(self._record, finished=True))

    @master_only
    def _write(self, runner: Any, record: RunRecord) -> None:
        with atomic_write(Path(runner.work_dir, FILE_NAME)) as file:
            file.write(json.dumps(dict(format_version=FORMAT_VERSION, **asdict(record)), indent=2).encode() + b'\n')
