"""ImageNet's development kit, packed or not, which holds the labels of the validation images."""

from __future__ import annotations

import io
import os
import re
from dataclasses import dataclass

import numpy as np

from mmet.datasets.sources.scan import visible_entries
from mmet.datasets.sources.tars import open_file, open_tar, tar_stem
from mmet.datasets.sources.text import decode_lines
from mmet.errors import SetupError

KIT_NAME = 'ILSVRC2012_devkit_t12.tar.gz'

_TRUTH = 'ILSVRC2012_validation_ground_truth.txt'
_META = 'meta.mat'
_LOOKS_LIKE_A_KIT = re.compile(r'dev[-_ ]?kit(?!_t3)', re.IGNORECASE)  # Task 3's kit is for dogs alone.


@dataclass(frozen=True)
class Kit:
    """What a kit says.

    Attributes:
        words: The words for the WordNet id of each class.
        truth: The WordNet id of each validation image, in the order of their numbers.
    """

    words: dict[str, str]
    truth: tuple[str, ...]


def find_kit(root: str) -> str:
    """Return the kit in ``root``, or ''. An unpacked one comes before an archive."""
    if not (os.path.isdir(root) and os.access(root, os.R_OK)):
        return ''
    named = sorted(entry.path for entry in visible_entries(root) if _LOOKS_LIKE_A_KIT.search(entry.name))
    folders = [path for path in named if os.path.isdir(path)]
    inner = [entry.path for folder in folders for entry in visible_entries(folder)]
    places = [*folders, *sorted(inner), root, os.path.join(root, 'meta')]
    unpacked = [place for place in places if _member(place, _TRUTH)]
    whole = [place for place in unpacked if _member(place, _META)]
    archives = [path for path in [*named, *inner] if tar_stem(path)]
    return next(iter(whole + archives + unpacked), '')


def read_kit(path: str) -> Kit:
    """Read a kit. Its own ids are not the labels: ``meta.mat`` turns them into WordNet ids."""
    files = _files(path)
    if missing := [name for name in (_TRUTH, _META) if name not in files]:
        raise SetupError(f'The kit {path} lacks data/{missing[0]}. Download {KIT_NAME} again.')
    synsets = _synsets(files[_META], path)
    truth, where = [], f'{_TRUTH} in {path}'
    for number, line in decode_lines(io.BytesIO(files[_TRUTH]), where):
        if not line.isdecimal() or int(line) not in synsets:
            raise SetupError(f'{where}, line {number}: {line[:50]!r} is not the id of a class in {_META}.')
        truth.append(synsets[int(line)][0])
    return Kit(dict(synsets.values()), tuple(truth))


def _member(folder: str, name: str) -> str:
    return next(filter(os.path.isfile, (os.path.join(folder, inner, name) for inner in ('data', ''))), '')


def _files(path: str) -> dict[str, bytes]:
    files = {}
    if os.path.isdir(path):
        for name in (_TRUTH, _META):
            if found := _member(path, name):
                with open_file(found) as file:
                    files[name] = file.read()
    else:
        with open_tar(path) as tar:
            for name, member in tar.members():
                if os.path.basename(name) in (_TRUTH, _META):
                    files[os.path.basename(name)] = tar.read(member)
    return files


def _synsets(data: bytes, path: str) -> dict[int, tuple[str, str]]:
    """Return the WordNet id and the words of each class, by the kit's id. Groups of classes are left out."""
    from scipy.io import loadmat

    try:
        synsets = np.atleast_1d(loadmat(io.BytesIO(data), squeeze_me=True, struct_as_record=False)['synsets'])
        return {
            int(synset.ILSVRC2012_ID): (str(synset.WNID).strip(), str(getattr(synset, 'words', '')).strip())
            for synset in synsets.ravel()
            if int(synset.num_children) == 0
        }
    except Exception as error:  # SciPy has no one error for a damaged file.
        raise SetupError(f'{_META} in {path} is not that of {KIT_NAME} ({error}). Download it again.') from None
