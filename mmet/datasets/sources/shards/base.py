"""What parquet and WebDataset have in common: numbered shards, and labels that are numbers."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Sequence

from mmet.datasets.sources.imagenet.class_words import WORDNET_ID
from mmet.datasets.sources.index import first_few
from mmet.datasets.sources.records import ArchiveStream
from mmet.errors import SetupError

_NUMBERED = re.compile(r'(?P<head>.*?)(?P<number>\d+)(?P<total>-of-\d+)?(?P<hash>-[0-9a-f]{16})?(?P<ending>\.[a-z.2]+)')
_MOST_CLASSES = 1 << 20


class ShardStream(ArchiveStream):
    """Shards whose images have a number for a label.

    A tag is that number, followed by the WordNet id in the image's name if there is one. So the ids of the
    classes are known at the end, also in a process that took over halfway.

    Attributes:
        names: The names that the shards give their classes, if any.
    """

    names: tuple[str, ...] = ()

    def classes(self, tags: Collection[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        count = len(self.names) or max(map(self.label, tags), default=-1) + 1
        pairs = sorted({(self.label(tag), tag.partition(' ')[2]) for tag in tags if ' ' in tag})
        ids = tuple(name for _, name in pairs)
        if [label for label, _ in pairs] == list(range(count)) and list(ids) == sorted(set(ids)):
            return ids, () if ids == self.names else self.names
        return self.names or tuple(map(str, range(count))), ()

    def label(self, tag: str) -> int:
        return int(tag.partition(' ')[0])

    def _tag(self, label: object, name: str, where: str) -> str:
        """Return the tag of the image ``name``, or stop if its label is none of the classes."""
        if not isinstance(label, int) or not 0 <= label < (len(self.names) or _MOST_CLASSES):
            wanted = f'in 0…{len(self.names) - 1}' if self.names else 'the number of a class, from 0 up'
            raise SetupError(f'{where} has the label {label!r}, which is not {wanted}.')
        found = WORDNET_ID.search(name)
        return f'{label} {found[0]}' if found else str(label)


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
