"""What parquet and WebDataset have in common: numbered shards, and a number or a name for each image's class."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Sequence

from mmet.datasets.sources.imagenet.class_words import WORDNET_ID
from mmet.datasets.sources.index import first_few
from mmet.datasets.sources.other_tasks import ONE_CLASS_EACH, several_labels
from mmet.datasets.sources.records import FOLLOWING, NAMED, ArchiveStream
from mmet.errors import SetupError

_NUMBERED = re.compile(r'(?P<head>.*?)(?P<number>\d+)(?P<total>-of-\d+)?(?P<hash>-[0-9a-f]{16})?(?P<ending>\.[a-z.2]+)')
_MOST_CLASSES = 1 << 20


class ShardStream(ArchiveStream):
    """Shards whose images have a number or a name for a label.

    A number's tag is that number, followed by the WordNet id in the image's name if there is one. So the ids of the
    classes are known at the end, also in a process that took over halfway.

    Attributes:
        names: The names that the shards give their classes, if any.
    """

    names: tuple[str, ...] = ()

    def __init__(self, paths: Sequence[str], split: str, folder: str, label_column: str | None) -> None:
        super().__init__(paths, split, folder, label_column)
        self._prefix = NAMED if split == 'train' else FOLLOWING + NAMED

    def classes(self, tags: Collection[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        if any(tag.startswith(self._prefix) for tag in tags):
            own = (tag for tag in tags if tag.startswith(self._prefix) or tag[0].isdecimal())
            names = tuple(sorted({tag.removeprefix(self._prefix) for tag in own}))
            if joined := several_labels(names):
                raise SetupError(f'{self.description} has the label {joined!r}: it is multi-label. {ONE_CLASS_EACH}')
            return names, ()
        tags = [tag for tag in tags if tag[0].isdecimal()]
        count = len(self.names) or max(map(_number, tags), default=-1) + 1
        pairs = sorted({(_number(tag), tag.partition(' ')[2]) for tag in tags if ' ' in tag})
        ids = tuple(name for _, name in pairs)
        if [label for label, _ in pairs] == list(range(count)) and list(ids) == sorted(set(ids)):
            return ids, () if ids == self.names else self.names
        return self.names or tuple(map(str, range(count))), ()

    def label(self, tag: str) -> int | None:
        return _number(tag) if tag[0].isdecimal() else None

    def _tag(self, label: str, name: str, where: str) -> str:
        """Return the tag of the image ``name``, or stop if its label is none of the classes."""
        if label and not re.fullmatch(r'[-+]?[\d.,]+', label):
            return self._prefix + label
        if not label.isdecimal() or int(label) >= (len(self.names) or _MOST_CLASSES):
            wanted = f'in 0…{len(self.names) - 1}' if self.names else 'the name of a class, or its number from 0 up'
            raise SetupError(f'{where} has the label {label!r}, which is not {wanted}.')
        label = str(int(label))
        found = WORDNET_ID.search(name)
        return f'{label} {found[0]}' if found else label


def _number(tag: str) -> int:
    return int(tag.partition(' ')[0])


def in_order(paths: Sequence[str]) -> list[str]:
    """Return the shards by their numbers. Stop if those show that one is missing, or that two sets are mixed."""
    series: dict[tuple[str, ...], dict[int, str]] = {}
    unnumbered = []
    for path in paths:
        if match := _NUMBERED.fullmatch(os.path.basename(path)):
            key = os.path.dirname(path), match['head'], match['total'] or '', match['ending']
            series.setdefault(key, {})[int(match['number'])] = path
        else:
            unnumbered.append(path)
    if len(series) + len(unnumbered) > 1:
        firsts = [shards[min(shards)] for shards in series.values()] + unnumbered
        raise SetupError(
            f'{first_few(firsts)} belong to different sets of shards for the same split. '
            'Name a folder that holds one set, or move the others away.'
        )
    if unnumbered:
        return unnumbered
    (((folder, head, total, ending), shards),) = series.items()
    count = int(total.removeprefix('-of-')) if total else max(shards) + 1
    first = 1 if total and count in shards and 0 not in shards else 0
    width = min(len(re.findall(r'\d+', os.path.basename(path)[len(head) :])[0]) for path in shards.values())
    numbers = range(first, first + min(count, _MOST_CLASSES))
    require_shards(folder, (f'{head}{n:0{width}}{total}{ending}' for n in numbers if n not in shards))
    return [shards[number] for number in sorted(shards)]


def require_shards(folder: str, missing: Iterable[str]) -> None:
    """Stop if any shards are ``missing``."""
    if names := list(missing):
        raise SetupError(
            f'{folder or "."} lacks the shard{"s" * (len(names) > 1)} {first_few(names)}. Finish the download.'
        )
