"""The datasets of the benchmark, as folders of links."""

from __future__ import annotations

from pathlib import Path

#: The training images a class of each dataset; None for all.
DATASETS = dict(trashnet=None, scenes=50)
_HELD_OUT = 100  # A class, where there are training images to spare.


def make_split(source: Path, target: Path, per_class: int | None, tuning: bool) -> Path:
    """Link the images of ``source`` into ``target``. For ``tuning``, ``val`` holds other training images."""
    for folder in sorted((source / 'train').iterdir()):
        files = sorted(folder.iterdir())
        train, val = files[:per_class], sorted((source / 'val' / folder.name).iterdir())
        if tuning and per_class:
            val = files[per_class:][:_HELD_OUT]
        elif tuning:
            train, val = files[::3], files[1::3]  # A third trains, so that a sweep costs no more than one run.
        for side, chosen in dict(train=train, val=val).items():
            (target / side / folder.name).mkdir(parents=True, exist_ok=True)
            for file in chosen:
                if not (link := target / side / folder.name / file.name).is_symlink():
                    link.symlink_to(file.resolve())
    return target
