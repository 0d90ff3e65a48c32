"""The families of each toolbox, and the smallest config of each."""

from __future__ import annotations

import importlib.util
import re
from pathlib import Path

import mmengine

TOOLBOXES = ('mmpretrain', 'mmseg', 'mmdet')
_SMALL = re.compile(r'r18|resnet18|nano|tiny|[-_]t[-_]|-b0|-s_')


def configs_of(toolbox: str) -> Path:
    """The folder of an installed toolbox's configs."""
    spec = importlib.util.find_spec(toolbox)
    assert spec and spec.origin
    return Path(spec.origin).parent / '.mim' / 'configs'


def families_of(toolbox: str) -> list[str]:
    """The folders of configs that have a list of models."""
    return sorted(path.parent.name for path in configs_of(toolbox).glob('*/metafile.y*ml'))


def smallest_config(toolbox: str, family: str) -> str | None:
    """Return the family's cheapest config that mmengine can read and that trains, by what its list of models says."""
    folder = configs_of(toolbox) / family
    listing = mmengine.load(next(folder.glob('metafile.y*ml')))
    models = listing if isinstance(listing, list) else listing.get('Models') or []
    facts = {Path(model.get('Config') or '').name: model.get('Metadata') or {} for model in models}

    def cost(path: Path) -> tuple:
        known = facts.get(path.name, {})
        figure = known.get('FLOPs') or known.get('Training Memory (GB)') or known.get('Memory (GB)')
        is_small = toolbox != 'mmpretrain' and bool(_SMALL.search(path.name))
        figure = figure if isinstance(figure, (int, float)) else float('inf')
        return 'cifar' in path.name, not is_small, figure, len(path.name)  # CIFAR's pipelines read no files.

    for path in sorted(sorted(folder.glob('*.py')), key=cost):
        try:
            cfg = mmengine.Config.fromfile(path, import_custom_modules=False)
        except (RuntimeError, ImportError, OSError):  # Some mix mmengine's two styles, or name a missing base.
            continue
        if cfg.get('model') and cfg.get('train_dataloader') and cfg.get('train_cfg'):
            return f'{family}/{path.name}'
    return None
