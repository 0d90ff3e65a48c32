"""Moving a dataset that keeps its reader: the same paths, under another folder."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import PurePath
from typing import Any

from mmengine.registry import DefaultScope
from mmpretrain.registry import DATASETS

from mmet.config_tree import dicts_in, type_name
from mmet.errors import SetupError

from .datasets import FOLDER_READERS, PLACE_ARGUMENTS, TEST, Source, is_inside

_PATH_KEY = re.compile(r'file|path|root|dir|folder|ann|data_prefix|classes')
_BY_HAND = 'Set its paths in the config, and leave out --data-root.'


def move(source: Source, home: str, root: str) -> dict[str, str]:
    """Point a dataset at ``root``, which takes the place of ``home``. Return the new place of each old one."""
    node, moves = source.node, {home: root}
    if not (source.root or source.prefixes or source.ann_file or 'data_root' in node):
        raise SetupError(
            f'--data-root cannot tell where {_name(source)} has its data: it has no `data_root`, `data_prefix` or '
            f'`ann_file`. {_BY_HAND}'
        )
    if source.root or 'data_root' in node:
        node['data_root'] = moves[source.path('')] = _new_root(source, home, root)

    def moved(part: Any, may_stay: bool = False) -> Any:
        if (
            not part
            or not isinstance(part, str)
            or ('data_root' in node and not os.path.isabs(os.path.expanduser(part)))
        ):
            return part
        old = source.path(os.path.expanduser(part))
        if source.root and is_inside(old, source.path('')):
            new = os.path.join(node['data_root'], os.path.relpath(old, source.path('')))
        else:
            apart = may_stay and os.path.exists(old) and not is_inside(old, os.path.dirname(source.folder))
            new = find_under(old, home, root) or (old if apart else _natural_place(old, home, root))
        moves[old] = new
        return new

    prefix = node.get('data_prefix')
    if prefix:
        node['data_prefix'] = {k: moved(v) for k, v in prefix.items()} if isinstance(prefix, dict) else moved(prefix)
    if source.ann_file:
        node['ann_file'] = moved(source.ann_file, may_stay=True)
    return moves


def find_under(old: str, home: str, root: str) -> str | None:
    """The file or folder in ``root`` that ``old`` has become; None if there is none."""
    if is_inside(old, home) and os.path.exists(natural := _natural_place(old, home, root)):
        return natural
    parts = PurePath(old).parts[1:]
    places = (os.path.join(root, *parts[start:]) for start in range(len(parts)))
    found = [place for place in places if os.path.exists(place)]
    if len(found) > 1:
        raise SetupError(f'--data-root cannot tell whether {old} is now {" or ".join(found)}. {_BY_HAND}')
    return next(iter(found), None)


def move_files(part: Any, moves: dict[str, str], is_dataset: bool = False) -> list[str]:
    """Move the other files that ``part`` spells out from an old place, and return their new paths."""
    moved = []
    for node in dicts_in(part):
        for key, value in node.items():
            if not isinstance(value, str) or not _PATH_KEY.search(str(key)) or str(key).startswith('out'):
                continue
            if is_dataset and node is part and key in PLACE_ARGUMENTS:
                continue
            path = os.path.abspath(os.path.expanduser(value))
            old = max((old for old in moves if is_inside(path, old)), key=len, default=None)
            if old is None or not value:
                continue
            new = os.path.normpath(os.path.join(moves[old], os.path.relpath(path, old)))
            # Inside the current folder any word looks like a path, and a dataset's other files may stay behind.
            is_sure = not is_dataset and not is_inside(os.getcwd(), old)
            if new != path and (is_sure or os.path.exists(new)):
                node[key] = new
                moved.append(new)
    return moved


def check_moved(source: Source, root: str) -> None:
    """Stop unless the labels of a moved dataset are in ``root``, and name images in there."""
    node = source.node
    if not source.ann_file:
        return
    labels = os.path.join(node.get('data_root') or '', node['ann_file'])
    if not os.path.exists(labels):
        return
    first = ''
    with suppress(Exception), DefaultScope.overwrite_default_scope('mmpretrain'):  # The Runner will report it.
        first = DATASETS.build({**node, 'pipeline': []}).get_data_info(0)['img_path']
    if first and not is_inside(os.path.abspath(first), root) and not is_inside(os.path.realpath(first), root):
        raise SetupError(
            f'--data-root cannot move the images of {_name(source)}: {labels} names {first}, outside {root}. '
            'Give the dataset a `data_root` and write the paths relative to it, or leave out --data-root.'
        )


def require_labels(sources: list[Source], root: str) -> None:
    """Stop if ``root`` has none of the config's own label files. One is enough, as a test needs no training set."""
    listed = [source for source in sources if source.ann_file]
    paths = [os.path.join(source.node.get('data_root') or '', source.node['ann_file']) for source in listed]
    if not listed or any(map(os.path.exists, paths)):
        return
    advice = 'Put it there, or correct `ann_file`.'
    if all(source.reader in FOLDER_READERS for source in listed):
        advice += f' To take the labels from the folders in {root}, remove `ann_file` and `classes` from the config.'
    raise SetupError(f'{_name(listed[0])} has labels of its own, and {paths[0]} does not exist. {advice}')


def _new_root(source: Source, home: str, root: str) -> str:
    old = source.path('')
    if source.is_bare:
        return find_under(old, home, root) or (root if source.loader != TEST else _natural_place(old, home, root))
    folders = source.prefixes or ([source.split] if source.reader in FOLDER_READERS else [])
    parts = [part for part in (*folders, source.ann_file) if part and not os.path.isabs(part)]
    places = [_natural_place(old, home, root), root, os.path.join(root, os.path.basename(old))]
    return next((p for p in places if all(os.path.exists(os.path.join(p, part)) for part in ('', *parts))), root)


def _natural_place(old: str, home: str, root: str) -> str:
    return os.path.normpath(
        os.path.join(root, os.path.relpath(old, home) if is_inside(old, home) else os.path.basename(old))
    )


def _name(source: Source) -> str:
    return f'{type_name(source.node)} of {source.loader}'
