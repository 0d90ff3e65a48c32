"""WebDataset shards as timm keeps them: tars in which ``<key>.jpg`` lies next to ``<key>.cls``."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Iterator, Sequence
from itertools import groupby, islice

from mmengine.logging import print_log

from mmet.datasets.sources.index import is_image
from mmet.datasets.sources.records import Position, Record, image_of
from mmet.datasets.sources.split_names import SPLIT_NAMES
from mmet.datasets.sources.tars import Tar, damaged, first_members, open_tar, require_whole
from mmet.datasets.sources.text import read_lines
from mmet.errors import SetupError

from .base import ShardStream, in_order, require_shards

_INFO = '_info.json'
_LONGEST_LABEL = 100


class WebDatasetShards(ShardStream):
    """The shards of one split, checked against ``_info.json`` if there is one."""

    KIND = 'WebDataset shards'

    @classmethod
    def recognises(cls, path: str) -> bool:
        members = first_members(path)
        return members is None or any(name.endswith('.cls') for name in members)

    def __init__(self, paths: Sequence[str], split: str, folder: str) -> None:
        listed = listed_shards(os.path.dirname(paths[0]), split)
        super().__init__(list(listed) or in_order(paths), split, folder)
        self._counts = list(listed.values()) or [None] * len(self.paths)
        if None not in self._counts:
            self.count = sum(filter(None, self._counts))
        for path in self.paths:
            require_whole(path)
        if not listed:
            message = f'No {_INFO} lists the shards, so nothing can tell if any after {self.paths[-1]} are missing.'
            print_log(message, 'current', logging.WARNING)

    def read(self, start: Position = (0, 0)) -> Iterator[Record]:
        for part, path in islice(enumerate(self.paths), start[0], None):
            before, count = self._share_before(part), 0
            with open_tar(path) as tar:
                for count, (name, label, image) in enumerate(_samples(tar), 1):
                    if (part, count) > tuple(start):
                        where, progress = f'{name} in {path}', before + tar.tell() / self.nbytes
                        tag = self._tag(label, name, where)
                        yield Record(f'{label}/{name}', tag, (part, count), progress, where, *image)
            if self._counts[part] not in (None, count):
                raise damaged(path, f'it has {count:,} images, and {_INFO} says {self._counts[part]:,}')


def listed_shards(folder: str, split: str) -> dict[str, int | None]:
    """Return the shards that ``_info.json`` lists for a split, with their lengths. Stop if one is missing."""
    path = os.path.join(folder, _INFO)
    if not os.path.isfile(path):
        return {}
    text = '\n'.join(line for _, line in read_lines(path))
    try:
        splits = json.loads(text).get('splits', {})
        entry: dict = next((splits[name] for name in SPLIT_NAMES[split] if name in splits), {})
        names = entry.get('filenames')
        if not isinstance(names, list):  # A pattern in braces: the shards' own numbers will do.
            return {}
        lengths = [int(length) for length in entry.get('shard_lengths') or ()]
        paths = [os.path.join(folder, os.path.basename(name)) for name in names]
    except (ValueError, TypeError, AttributeError) as error:
        raise SetupError(f'{path} does not list splits and shards ({error}). Download it again.') from None
    require_shards(folder, (os.path.basename(shard) for shard in paths if not os.path.isfile(shard)))
    return dict(zip(paths, lengths)) if len(lengths) == len(paths) else dict.fromkeys(paths)


def _samples(tar: Tar) -> Iterator[tuple[str, int | str, tuple[bytes | None, str]]]:
    """Yield the name, the label and the image of each run of members with the same key."""
    for key, members in groupby(tar.members(), lambda item: os.path.splitext(item[0])[0]):
        name, label, image = '', None, None
        for member_name, member in members:
            if is_image(member_name) and image is None:
                name, image = member_name, image_of(tar, member)
            elif member_name.endswith('.cls') and member.size <= _LONGEST_LABEL:
                label = tar.read(member).decode('utf-8-sig', 'replace').strip()
        if image is not None and label is not None:
            yield name, int(label) if label.isdecimal() else label, image
        elif image is not None or label is not None:
            raise SetupError(f'{tar.where}: the sample {key!r} needs an image and {key}.cls next to each other.')
