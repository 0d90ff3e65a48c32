"""NABirds and Stanford Dogs, in the layouts that their archives unpack to."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from mmpretrain.registry import DATASETS

from mmet.errors import SetupError

from .base import Contents, IndexedDataset
from .index import IndexBuilder
from .scan import class_folders
from .text import read_lines


class _PublishedDataset(IndexedDataset):
    """A dataset with a published division into 'train' and 'test'."""

    LAYOUT: str

    def __init__(self, data_root: str | os.PathLike[str], split: str = 'train', **kwargs: Any) -> None:
        if split not in ('train', 'test'):
            raise SetupError(f"{type(self).__name__} has the splits 'train' and 'test', not {split!r}.")
        self.split = split if kwargs.get('val_split') is None else 'train'
        super().__init__(str(data_root), split == 'train', **kwargs)

    def _find(self, *places: str) -> str:
        """Return the first of ``places`` that exists in the data root."""
        for place in places:
            if os.path.exists(path := os.path.join(self.data_root, place)):
                return path
        path = os.path.abspath(os.path.join(self.data_root, places[0]))
        raise SetupError(
            f'{type(self).__name__} needs {path}, which does not exist. '
            f'Unpack {self.LAYOUT} into that folder, or pass --data-root DIR.'
        )


@DATASETS.register_module()
class NABirds(_PublishedDataset):
    """NABirds (Van Horn et al., 2015).

    ``classes.txt`` names all 1,011 nodes of the taxonomy. The 555 that have images become the labels
    0 to 554, in the order of their numbers.

    Args:
        data_root: Holds ``images/``, ``images.txt``, ``image_class_labels.txt``, ``train_test_split.txt``
            and ``classes.txt``, or the folder ``nabirds/`` that does.
        split: 'train' or 'test'.
        **kwargs: See :class:`IndexedDataset`.
    """

    LAYOUT = 'nabirds.tar.gz'

    def read_contents(self) -> Contents:
        """Join the tables by image id."""
        paths = self._table('images.txt')
        nodes = self._table('image_class_labels.txt', paths)
        in_training = self._table('train_test_split.txt', paths)
        node_names = self._table('classes.txt', dict.fromkeys(nodes.values(), ''))
        leaves = sorted(set(nodes.values()), key=lambda node: (len(node), node))
        builder = IndexBuilder()
        for image, path in paths.items():
            if (in_training[image] == '1') == (self.split == 'train'):
                builder.add(path, nodes[image])
        index = builder.build()
        labels = np.array([leaves.index(tag.text) for tag in index.tags], np.int64)
        names = tuple(node_names[leaf] for leaf in leaves)
        return Contents(self._find('images', 'nabirds/images'), index, labels, names)

    def _table(self, name: str, needed: dict[str, str] | None = None) -> dict[str, str]:
        path = self._find(name, f'nabirds/{name}')
        table = {}
        for number, line in read_lines(path):
            cells = line.split(maxsplit=1)
            if len(cells) < 2:
                raise SetupError(f'{path}, line {number}: expected an id and a value, but found {line!r}.')
            table[cells[0]] = cells[1]
        if missing := (needed or {}).keys() - table.keys():
            raise SetupError(f'{path} has no line for {min(missing)!r}. Unpack {self.LAYOUT} again.')
        return table


@DATASETS.register_module()
class StanfordDogs(_PublishedDataset):
    """Stanford Dogs (Khosla et al., 2011), with the labels of its lists, counted from 0.

    Args:
        data_root: Holds ``Images/``, and ``train_list.mat`` and ``test_list.mat`` (or ``lists/`` with them).
        split: 'train' or 'test'.
        **kwargs: See :class:`IndexedDataset`.
    """

    LAYOUT = 'images.tar and lists.tar'

    def read_contents(self) -> Contents:
        """Read the list of the split."""
        rows = self._read_list(self.split)
        known = rows if self.split == 'train' else self._read_list('train')
        folders = {label: path.partition('/')[0] for path, label in known}
        images = self._find('Images', 'images/Images', 'images')
        if missing := set(folders.values()) - set(class_folders(images)):
            raise SetupError(f'{images} lacks the folder {min(missing)}. Unpack {self.LAYOUT} again.')
        builder = IndexBuilder()
        for path, label in rows:
            builder.add(path, str(label))
        index = builder.build()
        labels = np.array([int(tag.text) for tag in index.tags], np.int64)
        # A folder is named like n02085620-Chihuahua.
        names = tuple(folders.get(label, str(label)).split('-', 1)[-1] for label in range(max(folders) + 1))
        return Contents(images, index, labels, names)

    def _read_list(self, split: str) -> list[tuple[str, int]]:
        from scipy.io import loadmat
        from scipy.io.matlab import MatReadError

        path = self._find(f'{split}_list.mat', f'lists/{split}_list.mat')
        try:
            table = loadmat(path)
            files, labels = table['file_list'].ravel(), table['labels'].ravel()
            return [(str(file.item()), int(label) - 1) for file, label in zip(files, labels)]
        except (MatReadError, OSError, ValueError, LookupError) as error:
            raise SetupError(f'{path} is not a list of Stanford Dogs ({error!r}). Unpack it again.') from None
