"""Small datasets with something wrong, and what the checks say of them."""

import re
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
from mmengine.config import DictAction
from PIL import Image

from mmet.engine.checks.data_hook import DataChecksHook
from mmet.engine.config.reading import load_config
from tests.engine.config.ordinary import runner_of

CUSTOM = 'custom/resnet_112px.py'


def photo(rng, shape=(48, 48)):
    """Smooth random colours, unlike any other draw."""
    return cv2.resize(rng.integers(0, 256, (6, 6, 3), np.uint8), shape[::-1], interpolation=cv2.INTER_CUBIC)


def write(root, draw=lambda rng, label: photo(rng), classes=('a', 'b'), counts=(12, 6), ending='png'):
    """``draw`` gives a Pillow image, or an array in OpenCV's order."""
    rng = np.random.default_rng(0)
    for split, count in zip(('train', 'val'), counts):
        for label, name in enumerate(classes):
            Path(root, split, name).mkdir(parents=True)
            for number in range(count):
                image, path = draw(rng, label), str(Path(root, split, name, f'{split}{label}-{number}.{ending}'))
                image.save(path) if isinstance(image, Image.Image) else cv2.imwrite(path, image)
    return root


def build(root, work_dir, options=None, config=CUSTOM, **flags):
    return runner_of(load_config(config, options, data_root=root, **flags), work_dir)


def look(runner):
    """The warnings before the first step. The time is ample, so that a busy machine sees as much."""
    assert runner.train_loop is not None
    runner.val_loop  # noqa: B018
    hook = DataChecksHook(seconds=600)
    with mock.patch.object(runner.logger, 'warning') as warning, mock.patch.object(runner.logger, 'info') as info:
        hook.before_run(runner)
        hook.before_train(runner)
    assert 'Skipped' not in str(info.call_args_list)
    return [call.args[0] for call in warning.call_args_list]


def advice(warning):
    """The option that a warning ends with, as the command line would parse it."""
    key, value = re.search(r'--cfg-options "?([\w.]+)=([^"]+)"?$', warning).groups()
    return {key: DictAction._parse_iterable(value)}
