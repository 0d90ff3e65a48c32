"""Where a split's images and list are."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass

from mmet.errors import SetupError

from .cache import cached_index
from .index import IMAGE_EXTENSIONS, FileIndex, first_few
from .lists import read_list
from .scan import class_folders, scan_folders

_SPELLINGS = {'train': ('train', 'training'), 'val': ('val', 'valid', 'validation'), 'test': ('test',)}


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of :class:`FolderDataset` that say how a split is read."""

    extensions: tuple[str, ...] = IMAGE_EXTENSIONS
    with_label: bool = True
    encoding: str | None = None
    cache: bool = True


@dataclass(frozen=True)
class Split:
    """One split on disk.

    Attributes:
        root: The data root.
        name: 'train', 'val' or 'test'; '' where nothing tells.
        folder: The folder of the images, which may be absent if there is a list.
        list_file: The list of the images, or '' for class folders.
    """

    root: str
    name: str
    folder: str
    list_file: str

    @classmethod
    def locate(cls, root: str, split: str = '', data_prefix: str = '', ann_file: str = '') -> Split:
        """Find a split from a dataset's arguments. It need not exist."""
        root, data_prefix, ann_file = (os.path.expanduser(path) for path in (root, data_prefix, ann_file))
        folder = os.path.join(root, data_prefix) if data_prefix or not split else _find(root, split)
        list_file = os.path.join(root, ann_file) if ann_file else ''
        if split and not list_file:
            lists = (_find(_find(root, 'meta'), split, ending) for ending in ('.txt', '.csv', '.tsv'))
            list_file = next(filter(os.path.isfile, lists), '')
        hints = (split, os.path.splitext(os.path.basename(ann_file))[0], os.path.basename(folder.rstrip('/')))
        name = next((name for hint in hints for name in _SPELLINGS if hint.lower() in _SPELLINGS[name]), '')
        return cls(root, name, folder or '.', list_file)

    @property
    def source(self) -> str:
        """The list or the folder that the labels come from."""
        return self.list_file or self.folder

    def exists(self) -> bool:
        """Whether there is something to read."""
        return os.path.isfile(self.list_file) if self.list_file else os.path.isdir(self.folder)

    def require(self) -> None:
        """Stop, with what to do, unless the split exists."""
        if self.exists():
            return
        if self.root and not os.path.isdir(self.root):
            raise SetupError(
                f'The data folder {os.path.abspath(self.root)} does not exist. Pass --data-root DIR, '
                'where DIR holds train/<class>/<images> and val/<class>/<images>.'
            )
        if self.list_file:
            raise SetupError(f'The list {self.list_file} does not exist. Check `ann_file`.')
        found = first_few(class_folders(self.root or '.')) or 'no folders'
        advice = {
            'train': 'If they are elsewhere, name the place in `data_prefix` ("." is the root).',
            'val': 'To train without validation, pass --no-validate.',
        }
        raise SetupError(
            f'{self.folder} does not exist: {self.root or "."} holds {found}. Put the images in '
            f'{os.path.join(self.folder, "<class>", "")}. {advice.get(self.name, "")}'.rstrip()
        )

    def training_split(self) -> Split:
        """Return the split that defines the classes: the training one beside this, or else this one."""
        if self.name == 'train':
            return self
        beside = os.path.dirname(self.folder.rstrip('/'))
        candidates = (Split.locate(root, 'train') for root in ([beside, self.root] if self.name else []))
        return next((split for split in candidates if split.exists()), self)

    def read(self, options: ReadOptions) -> FileIndex:
        """Index the split."""
        self.require()

        def build(watch: Callable[[str], None]) -> FileIndex:
            if not self.list_file:
                return scan_folders(self.folder, options.extensions, options.with_label, watch)
            watch(self.list_file)
            return read_list(self.list_file, options.extensions, options.with_label, options.encoding)

        key = f'{os.path.abspath(self.source)} {options}'
        index = cached_index(key, build) if options.cache else build(lambda source: None)
        if not len(index):
            raise SetupError(self._why_empty(index))
        return index

    def _why_empty(self, index: FileIndex) -> str:
        notes = ' '.join(index.notes)
        if index.tags or not notes:
            return f'Found no images in {self.folder}. {notes}'.rstrip()
        list_file = os.path.join(self.root, 'meta', f'{self.name or "train"}.txt')
        return (
            f'{self.folder} has no class folders, and there is no list of its labels. Either move each image '
            f'into {os.path.join(self.folder, "<class>", "")}, or write {list_file} with a file name and a '
            f'label on each line ("ILSVRC2012_val_00000001.JPEG 65"). {notes}'
        )


def _find(folder: str, name: str, ending: str = '') -> str:
    """Return the entry of ``folder`` that is ``name`` in any letter case, or under another usual name."""
    exact = os.path.join(folder, name + ending)
    if os.path.exists(exact):
        return exact
    try:
        entries = {entry.lower(): entry for entry in sorted(os.listdir(folder or '.'))}
    except OSError:
        return exact
    spellings = (spelling + ending for spelling in _SPELLINGS.get(name, (name.lower(),)))
    return next((os.path.join(folder, entries[s]) for s in spellings if s in entries), exact)
