"""Where a split's images and list are."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

from mmet.errors import SetupError

from .archives import SPLIT_NAMES, find_archives, pack_first
from .cache import cached_index
from .holdout import NO_VAL_ADVICE
from .imagenet.devkit import KIT_NAME
from .imagenet.val_labels import find_answers, folder_of_splits, read_answers
from .index import IMAGE_EXTENSIONS, FileIndex, first_few, is_image
from .lists import read_list
from .scan import class_folders, has_images, scan_folders, visible_entries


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
        answers: For a flat folder with no list, the table or the kit that it was handed out with.
    """

    root: str
    name: str
    folder: str
    list_file: str
    answers: str = ''

    @classmethod
    def locate(cls, root: str, split: str = '', data_prefix: str = '', ann_file: str = '') -> Split:
        """Find a split from a dataset's arguments. It need not exist."""
        root, data_prefix, ann_file = (os.path.expanduser(path) for path in (root, data_prefix, ann_file))
        folder = os.path.join(root, data_prefix) if data_prefix or not split else _find_folder(root, split)
        list_file = os.path.join(root, ann_file) if ann_file else ''
        if split and not list_file:
            lists = (_find(_find(root, 'meta'), split, ending) for ending in ('.txt', '.csv', '.tsv'))
            list_file = next(filter(os.path.isfile, lists), '')
        hints = (split, os.path.splitext(os.path.basename(ann_file))[0], os.path.basename(folder.rstrip('/')))
        name = next(filter(None, map(_split_named, hints)), '')
        answers = find_answers(root, folder) if name == 'val' and not list_file else ''
        return cls(root, name, folder or '.', list_file, answers)

    @classmethod
    def locate_undivided(cls, root: str, data_prefix: str = '', ann_file: str = '') -> Split:
        """Find the images that ``val_split`` divides: the training split, or the class folders in ``root``."""
        train = cls.locate(root, 'train', data_prefix, ann_file)
        if data_prefix or train.list_file or not _holds_classes(train.root):
            return train
        return cls(train.root, 'train', train.root, '')

    @property
    def source(self) -> str:
        """The list or the folder that the labels come from."""
        return self.list_file or self.folder

    def exists(self) -> bool:
        """Whether there is something to read."""
        return os.path.isfile(self.list_file) if self.list_file else os.path.isdir(self.folder)

    def is_unpacked(self) -> bool:
        """Whether there are images to read, and not just a folder, which may hold archives."""
        return self.exists() and bool(self.list_file or has_images(self.folder))

    def require(self) -> None:
        """Stop, with what to do, unless the split exists."""
        if self.exists():
            return
        self._refuse_archives()
        if self.root and not os.path.isdir(self.root):
            fault = 'is a file' if os.path.exists(self.root) else 'does not exist'
            raise SetupError(
                f'The data folder {os.path.abspath(self.root)} {fault}. Pass --data-root DIR, '
                'where DIR holds train/<class>/<images> and val/<class>/<images>.'
            )
        if self.list_file:
            raise SetupError(f'The list {self.list_file} does not exist. Check `ann_file`.')
        found = first_few(class_folders(self.root or '.')) or 'no folders'
        raise SetupError(
            f'{self.folder} does not exist: {self.root or "."} holds {found}. Put the images in '
            f'{os.path.join(self.folder, "<class>", "")}. {self._advice()}'.rstrip()
        )

    def _advice(self) -> str:
        """Return the other way out, for a split that does not exist."""
        root = self.root or '.'
        if os.path.isfile(os.path.join(root, 'mmet-pack.json')):
            return "That folder is a pack: name it with --data-root, or give the dataset type='PackedDataset'."
        if _holds_classes(root):
            return 'If those folders are the classes, pass --val-split 0.2 instead, to validate on a share of each.'
        inner = [os.path.join(root, name) for name in class_folders(root)]
        if len(inner) == 1 and not _split_named(os.path.basename(inner[0])) and layout_of(inner[0]):
            return f'If the data is one folder further down, pass --data-root {shlex.quote(inner[0])}'
        elsewhere = 'If they are elsewhere, name the place in `data_prefix` ("." is the root).'
        return {'train': elsewhere, 'val': NO_VAL_ADVICE}.get(self.name, '')

    def _refuse_archives(self) -> None:
        """Stop with the command to run, if this split's images are in archives, or all the images are."""
        archives = {} if self.list_file else find_archives(self.root or '.')
        if self.name in archives:
            raise pack_first(self.root or '.', archives[self.name])
        if 'train' in archives and not Split.locate(self.root, 'train').is_unpacked():
            raise pack_first(self.root or '.', archives['train'])

    def training_split(self) -> Split:
        """Return the split that defines the classes: the training one beside this, or else this one."""
        if self.name == 'train':
            return self
        beside = os.path.dirname(self.folder.rstrip('/'))
        candidates = (Split.locate(root, 'train') for root in ([beside, self.root] if self.name else []))
        labelled = (
            split for split in candidates if split.exists() and (split.list_file or class_folders(split.folder))
        )
        return next(labelled, self)

    def read(self, options: ReadOptions) -> FileIndex:
        """Index the split."""
        self.require()
        if self.answers and options.with_label:
            images = self.read(replace(options, with_label=False))
            return read_answers(self.answers, options.encoding).label(images, self.folder)

        def build(watch: Callable[[str], None]) -> FileIndex:
            if not self.list_file:
                return scan_folders(self.folder, options.extensions, options.with_label, watch)
            watch(self.list_file)
            return read_list(self.list_file, options.extensions, options.with_label, options.encoding)

        key = f'{os.path.abspath(self.source)} {options}'
        index = cached_index(key, build) if options.cache else build(lambda source: None)
        if not len(index):
            self._refuse_archives()
            raise SetupError(self._why_empty(index))
        return index

    def _why_empty(self, index: FileIndex) -> str:
        notes = ' '.join(index.notes)
        if index.tags or not notes:
            return f'Found no images in {self.folder}. {notes}'.rstrip()
        if _holds_classes(self.root):
            notes = self._advice()
        names = [entry.name for entry in visible_entries(self.folder)]
        if any(name.startswith('ILSVRC2012_val_') and is_image(name) for name in names):
            notes = f'For ImageNet as downloaded, put {KIT_NAME} or LOC_val_solution.csv in {self.root or "."}.'
        list_file = os.path.join(self.root, 'meta', f'{self.name or "train"}.txt')
        return (
            f'{self.folder} has no class folders, and there is no list of its labels. Either move each image '
            f'into {os.path.join(self.folder, "<class>", "")}, or write {list_file} with a file name and a '
            f'label on each line ("ILSVRC2012_val_00000001.JPEG 65"). {notes}'
        )


def layout_of(root: str) -> str | None:
    """Tell what a data root is.

    Returns:
        'splits' for what is read in place, 'archives' for what must be packed first, 'classes' for class
        folders with no splits, and None for anything else.
    """
    root = os.path.expanduser(root)
    splits = [Split.locate(root, name) for name in ('train', 'val')]
    missing = {split.name for split in splits if not split.is_unpacked()}
    if not any(split.list_file for split in splits) and _holds_classes(root):
        return 'classes'
    if missing and missing & find_archives(root).keys():
        return 'archives'
    return 'splits' if any(split.exists() for split in splits) else None


def _holds_classes(root: str) -> bool:
    """Whether the folders in ``root`` can be classes: two or more have images, and they are not splits.

    A folder such as 'train' or 'seg_train' is a split if it has folders of its own. Without, it may hold trains.
    """
    names = class_folders(root) if os.path.isdir(root) else []
    if any(_split_named(name) in ('val', 'test') for name in names) or folder_of_splits(root) != root:
        return False
    like_train = [name for name in names if 'train' in map(_split_named, [name, *re.findall('[a-z]+', name.lower())])]
    if any(class_folders(os.path.join(root, name)) for name in like_train):
        return False
    with_images = filter(has_images, (os.path.join(root, name) for name in names))
    return len(list(islice(with_images, 2))) == 2


def _split_named(name: str) -> str:
    return next((split for split, spellings in SPLIT_NAMES.items() if name.lower() in spellings), '')


def _find_folder(root: str, split: str) -> str:
    folder = _find(root, split)
    return folder if os.path.exists(folder) else _find(folder_of_splits(root), split)


def _find(folder: str, name: str, ending: str = '') -> str:
    """Return the entry of ``folder`` that is ``name`` in any letter case, or under another usual name."""
    exact = os.path.join(folder, name + ending)
    if os.path.exists(exact):
        return exact
    try:
        entries = {entry.lower(): entry for entry in sorted(os.listdir(folder or '.'))}
    except OSError:
        return exact
    spellings = (spelling + ending for spelling in SPLIT_NAMES.get(name, (name.lower(),)))
    return next((os.path.join(folder, entries[s]) for s in spellings if s in entries), exact)
