"""ImageNet's own archives: a tar for each class, and a flat tar of validation images with its kit."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import islice

from mmet.datasets.sources.index import first_few, is_image
from mmet.datasets.sources.records import FOLLOWING, ArchiveStream, Position, Record, image_of
from mmet.datasets.sources.tars import Tar, first_members, is_numbered, open_tar, require_whole, tar_stem
from mmet.errors import SetupError

from .class_words import WORDNET_ID
from .devkit import KIT_NAME
from .val_labels import VAL_PREFIX, find_answers_in, read_answers

#: The tars that lie beside these, and hold no images to train or validate on.
OTHER_DOWNLOADS = re.compile(r'dev[-_ ]?kit|bbox|_t3\b|img_test', re.IGNORECASE)
_TRAIN_TAR, _VAL_TAR = 'ilsvrc2012_img_train', 'ilsvrc2012_img_val'


class ClassTars(ArchiveStream):
    """The tars of the classes, inside one tar or taken out of it.

    Attributes:
        names: The classes; None for a compressed tar, which would have to be read through to tell.
    """

    KIND, SPLIT = 'a tar for each class', 'train'

    @classmethod
    def recognises(cls, path: str) -> bool:
        stem = tar_stem(path)
        if WORDNET_ID.fullmatch(stem) or stem.lower() in (_TRAIN_TAR, _VAL_TAR):
            return stem.lower() != _VAL_TAR
        members = first_members(path)
        return not is_numbered(path) if members is None else any(map(tar_stem, members))

    def __init__(self, paths: Sequence[str], split: str, folder: str, label_column: str | None) -> None:
        whole = [path for path in paths if not WORDNET_ID.fullmatch(tar_stem(path))]
        if len(whole) > 1:
            raise SetupError(
                f'Each of {first_few(whole)} holds training images. Move all but one away, or name that one file.'
            )
        super().__init__(whole or paths, split, folder, label_column)
        self._is_nested = bool(whole)
        for path in self.paths:
            require_whole(path)
        self.names: list[str] | None = [tar_stem(path) for path in paths]
        if whole:
            with open_tar(whole[0]) as tar:
                members = (tar_stem(name) for name, _ in tar.members())
                self.names = None if tar.is_compressed else list(filter(None, members))

    def read(self, start: Position = (0, 0)) -> Iterator[Record]:
        for part, tag, tar, before in self._tars(start[0]):
            done = start[1] if part == start[0] else 0
            count = 0
            for count, (name, member) in enumerate(self._images_in(tar), 1):
                if count > done:
                    path = f'{tag}/{name.removeprefix(f"{tag}/")}'
                    yield Record(path, tag, (part, count), before, f'{name} in {tar.where}', *image_of(tar, member))
            if not count and not done:  # The class keeps its label, as an empty folder does.
                yield Record(f'{tag}/{tag}.tar', tag, (part, 1), before, tar.where, fault='it holds no images')

    def classes(self, tags: Collection[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return tuple(sorted(set(self.names or (tag for tag in tags if not tag.startswith(FOLLOWING))))), ()

    def _tars(self, first: int) -> Iterator[tuple[int, str, Tar, float]]:
        """Yield the number, the class and the tar of each part from ``first`` on, with the progress so far."""
        if not self._is_nested:
            for part, path in islice(enumerate(self.paths), first, None):
                with open_tar(path) as tar:
                    yield part, tar_stem(path), tar, self._share_before(part)
            return
        with open_tar(self.paths[0]) as outer:
            members = (item for item in outer.members() if tar_stem(item[0]))
            for part, (name, member) in islice(enumerate(members), first, None):
                yield part, tar_stem(name), outer.inner(name, member), outer.tell() / self.nbytes


class FlatTar(ArchiveStream):
    """The validation images, which take their classes from the kit beside them."""

    KIND, SPLIT = 'a tar of images', 'val'

    @classmethod
    def recognises(cls, path: str) -> bool:
        if tar_stem(path).lower() == _VAL_TAR:
            return True
        members = None if is_numbered(path) else first_members(path)
        return any(name.startswith(VAL_PREFIX) and is_image(name) for name in members or ())

    def __init__(self, paths: Sequence[str], split: str, folder: str, label_column: str | None) -> None:
        path = paths[0]
        if not (found := find_answers_in([os.path.dirname(path) or '.', folder])):
            raise SetupError(f'The labels of {path} are in {KIT_NAME}. Put that file beside it.')
        super().__init__([path], split, folder, label_column)
        self.answers = answers = read_answers(found)
        self.count = len(answers.classes)
        self.stamp += repr(answers.classes)
        with open_tar(path) as tar:
            answers.require_all((name for name, _ in tar.members() if is_image(name)), path)

    def read(self, start: Position = (0, 0)) -> Iterator[Record]:
        with open_tar(self.paths[0]) as tar:
            images = enumerate(self._images_in(tar), 1)
            for count, (name, member) in islice(images, start[1], None):
                of_class, where = self.answers.class_of(name, tar.where), f'{name} in {tar.where}'
                path, progress = f'{of_class}/{os.path.basename(name)}', count / len(self.answers.classes)
                yield Record(path, FOLLOWING + of_class, (0, count), progress, where, *image_of(tar, member))

    def classes(self, tags: Collection[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self.answers.all_classes(), ()

    def require_classes(self, names: Collection[str], where: str) -> None:
        self.answers.require_classes(names, where)
