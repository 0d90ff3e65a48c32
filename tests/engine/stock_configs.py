"""The configs that come with MMPretrain, and those that come with mmet."""

from pathlib import Path

import mmpretrain
from mmengine.config import Config

from mmet.compat.configs import shipped_config


def stock(name):
    return Config.fromfile(Path(mmpretrain.__file__).parent / '.mim/configs' / name)


def shipped(name):
    return Config.fromfile(shipped_config(name))
