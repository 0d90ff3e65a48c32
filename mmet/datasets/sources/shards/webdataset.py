"""WebDataset shards: tars in which ``<key>.jpg`` lies next to its class, in ``<key>.cls`` or ``<key>.json``."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from mmet.datasets.sources.index import is_image
from mmet.datasets.sources.other_tasks import is_annotation
from mmet.datasets.sources.records import Position, Record, image_of
from mmet.datasets.sources.split_names import SPLIT_NAMES
from mmet.datasets.sources.tables.columns import choose_column
from mmet.datasets.sources.tables.files import text_of
from mmet.datasets.sources.tars import Tar, damaged, first_members, open_tar, require_whole
from mmet.datasets.sources.text import read_lines
from mmet.errors import SetupError

from .base import ShardStream, in_order, require_shards

_INFO = '_info.json'
_LONGEST_TEXT = 1 << 20
_SAMPLES_TO_TELL = 50


@dataclass
class _Sample:
    """The members that share a key: the name and the bytes of an image, and the texts by their endings or JSON keys."""

    key: str
    name: str = ''
    image: tuple[bytes | None, str] | None = None
    texts: dict[str, str] = field(default_factory=dict)


class WebDatasetShards(ShardStream):
    """The shards of one split, checked against ``_info.json`` if there is one."""

    KIND = 'WebDataset shards'

    @classmethod
    def recognises(cls, path: str) -> bool:
        members = first_members(path)
        if members is None or any(name.endswith('.cls') for name in members):
            return True
        images = {_key(name) for name in members if is_image(name)}
        return any(_key(name) in images for name in members if name.endswith(('.json', '.txt', '.label', '.class')))

    def __init__(self, paths: Sequence[str], split: str, folder: str, label_column: str | None) -> None:
        listed = listed_shards(os.path.dirname(paths[0]), split)
        super().__init__(list(listed) or in_order(paths), split, folder, label_column)
        self._counts = list(listed.values()) or [None] * len(self.paths)
        if None not in self._counts:
            self.count = sum(filter(None, self._counts))
        for path in self.paths:
            require_whole(path)
        if not listed:
            self.note = f'No {_INFO} lists the shards, so nothing can tell if any after {self.paths[-1]} are missing.'
        with open_tar(self.paths[0]) as tar:
            first = [sample.texts for sample in islice(_samples(tar, Counter()), _SAMPLES_TO_TELL)]
        columns = {name: [texts.get(name, '') for texts in first] for texts in first for name in texts}
        wanted = label_column or ('cls' if 'cls' in columns or not columns else None)
        self._choice = choose_column(columns or {'cls': []}, self.paths[0], wanted, is_sample=True)

    def read(self, start: Position = (0, 0)) -> Iterator[Record]:
        for part, path in islice(enumerate(self.paths), start[0], None):
            before, count = self._share_before(part), 0
            with open_tar(path) as tar:
                for count, sample in enumerate(_samples(tar, self.passed_over), 1):
                    names = self._choice.names
                    if sample.image is None or sample.texts.keys().isdisjoint(names):
                        raise SetupError(
                            f'{path}: the sample {sample.key!r} needs an image and its {names[0]!r} next to each other.'
                        )
                    if (part, count) > tuple(start):
                        where, progress = f'{sample.name} in {path}', before + tar.tell() / self.nbytes
                        label = self._choice.label([sample.texts.get(name, '') for name in names], where)
                        tag = self._tag(label, sample.name, where)
                        label = str(int(label)) if label.isdecimal() else label
                        yield Record(f'{label}/{sample.name}', tag, (part, count), progress, where, *sample.image)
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


def _samples(tar: Tar, passed_over: Counter[str]) -> Iterator[_Sample]:
    """Yield each run of members with the same key that has an image or a class, and count what is left out."""
    sample, stems = _Sample(''), list[str]()
    for name, member in tar.members():
        key, stem = _key(name), os.path.splitext(name)[0]
        # Some writers leave dots in their keys: a.1.jpg and a.1.cls are then a whole sample, and a.2.jpg the next.
        is_whole = sample.image and len(stems) > 1 and len(set(stems)) == 1 and stem != stems[0] != key != stem
        if key != sample.key or is_whole:
            yield from _if_any(sample, passed_over)
            sample, stems = _Sample(key), []
        stems.append(stem)
        ending = name[len(key) + 1 :]
        if is_image(name) and (sample.image is None or is_annotation(sample.name[len(key) :])):
            passed_over.update(['further image(s) of a sample'] * (sample.image is not None))
            sample.name, sample.image = name, image_of(tar, member)
        elif is_image(name):
            passed_over['further image(s) of a sample'] += 1
        elif member.isreg() and member.size <= _LONGEST_TEXT:
            sample.texts.update(_texts(ending, tar.read(member)))
    yield from _if_any(sample, passed_over)


def _if_any(sample: _Sample, passed_over: Counter[str]) -> Iterator[_Sample]:
    if sample.image is not None or 'cls' in sample.texts:
        yield sample
    elif sample.key:
        passed_over['sample(s) with no image of a known kind'] += 1


def _texts(ending: str, data: bytes) -> dict[str, str]:
    """Return a member as columns: the entries of a JSON object, or else its text under its ending."""
    with suppress(ValueError):
        text = data.decode('utf-8-sig').strip()
        value = json.loads(text) if ending.endswith('json') else text
        if isinstance(value, dict):
            return {key: text_of(item) for key, item in value.items()}
        return {'cls' if ending.endswith('.cls') else ending: text_of(value)}
    return {}


def _key(name: str) -> str:
    """A key ends at the first dot of the base name."""
    folder, slash, base = name.rpartition('/')
    return folder + slash + base.partition('.')[0]
