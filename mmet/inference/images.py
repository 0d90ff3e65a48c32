"""The images to predict: finding them, and reading them in batches."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Union

import cv2
import torch
from torch.utils.data import DataLoader, Dataset

from mmet.datasets.sources.index import IMAGE_EXTENSIONS
from mmet.datasets.sources.scan import scan_folders
from mmet.errors import SetupError, UnreadableImageError

# The images of a batch, stacked by shape with their places in it; and the reason for each place that has none.
Batch = tuple[list[tuple[list[int], torch.Tensor]], dict[int, str]]
PathLike = Union[str, os.PathLike]


def find_images(paths: Sequence[PathLike], note: Callable[[str], None]) -> list[str]:
    """Each path that is not a folder, and the images at any depth in each that is, in the order of their names."""
    found = []
    for path in (os.path.expanduser(os.fsdecode(path)) for path in paths):
        if not os.path.isdir(path):
            found.append(path)
            continue
        index = scan_folders(path, IMAGE_EXTENSIONS, False, lambda folder: None)
        found += [os.path.join(path, index.path(row)) for row in range(len(index))]
        if not len(index):
            note(f'{path} has no images.')
        for text in index.notes:
            note(f'{path}: {text.replace("`extensions` does not name", "their endings do not mark")}')
    if not any(map(os.path.lexists, found)):
        raise SetupError(
            f'{found[0]} does not exist. Name image files, or folders of them.'
            if found
            else f'There are no images in {", ".join(map(str, paths)) or "an empty list"}. In a folder, they end in '
            f'one of {" ".join(IMAGE_EXTENSIONS)}.'
        )
    return found


def read_batches(
    paths: Sequence[str], read: Callable[[str], torch.Tensor], batch_size: int, workers: int
) -> Iterator[Batch]:
    """Start to read the files, in their order. Places count from the first file of all."""
    batches = _Batches(paths, read, batch_size)
    workers = min(workers, len(batches) - 1)
    # With a generator of its own, the loader leaves the caller's random numbers alone.
    return iter(DataLoader(batches, None, num_workers=workers, collate_fn=tuple, generator=torch.Generator()))


class _Batches(Dataset):
    def __init__(self, paths: Sequence[str], read: Callable[[str], torch.Tensor], batch_size: int) -> None:
        self.paths, self.read, self.batch_size = paths, read, batch_size

    def __len__(self) -> int:
        return -(-len(self.paths) // self.batch_size)

    def __getitem__(self, number: int) -> Batch:
        by_shape: dict[torch.Size, dict[int, torch.Tensor]] = {}
        errors = {}
        for place in range(len(self.paths))[number * self.batch_size : (number + 1) * self.batch_size]:
            try:
                image = self._read(self.paths[place])
            except UnreadableImageError as error:
                errors[place] = str(error)
            else:
                by_shape.setdefault(image.shape, {})[place] = image
        return [(list(images), torch.stack(list(images.values()))) for images in by_shape.values()], errors

    def _read(self, path: str) -> torch.Tensor:
        if not os.path.isfile(path):  # Reading a pipe would never end.
            reason = 'it is not a file' if os.path.exists(path) else 'it does not exist'
            raise UnreadableImageError(f'Cannot read the image {path}: {reason}.')
        try:
            # Loaders take a path with :// in it for an address.
            return self.read(os.path.realpath(path) if '://' in path else path)
        except UnreadableImageError:
            raise
        except (OSError, AssertionError, cv2.error) as error:  # The stock loader has no error of its own.
            reason = getattr(error, 'strerror', None) or 'it is empty, damaged or not an image'
            raise UnreadableImageError(f'Cannot read the image {path}: {reason}.') from error
        except Exception as error:  # Such as a strip so thin that it is resized to nothing.
            raise UnreadableImageError(f'Cannot prepare the image {path}: {error!r}.') from error
