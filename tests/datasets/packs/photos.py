"""Small sources whose images are large enough for copies at a final size of 112."""

from pathlib import Path

import numpy as np
from PIL import Image

from mmet.curriculum import SampleStage, use_stage
from mmet.datasets.packs import PackedDataset
from mmet.datasets.sources import FolderDataset
from tests.functional.signals import picture

FAST = [dict(type='LoadLowFreqResizedCrop', final_size=112)]


def write_photos(root, count=3, splits=('train', 'val'), classes=('cat', 'dog', 'é fox')):
    """Every image has its own shape and grain, and is heavy enough to pay for its copies."""
    paths = [Path(root, split, name, f'{n}.jpg') for split in splits for name in classes for n in range(count)]
    for seed, path in enumerate(paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        shape = (170 + seed % 40, 210 - seed % 50)
        Image.fromarray(picture(*shape, seed)).save(path, quality=100, subsampling=0)
    return Path(root)


def both(source, pack, **options):
    return FolderDataset(source, **options), PackedDataset(pack, **options)


def sample(dataset, index, size=None, seed=0):
    np.random.seed(seed)
    with use_stage(size and SampleStage(size, 112)):
        return dataset[index]


def listing(dataset):
    """Each sample's class folder, file name and label."""
    infos = map(dataset.get_data_info, range(len(dataset)))
    return [(*info['img_path'].split('/')[-2:], info.get('gt_label')) for info in infos]


def files_of(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob('*') if path.is_file()}


def flip_bit(path, position):
    data = bytearray(path.read_bytes())
    data[position] ^= 1
    path.write_bytes(data)
