"""Small datasets on disk."""

from pathlib import Path

from PIL import Image


def write_images(root, *names, side=8):
    """Write a plain image at each path, every one in its own shade."""
    for shade, name in enumerate(names):
        path = Path(root) / name
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.new('RGB', (side, side), (shade % 256,) * 3).save(path, 'PNG')
    return Path(root)


def write_classes(root, classes=('cat', 'dog', 'fox'), count=2, splits=('train', 'val'), side=8):
    names = [f'{split}/{name}/{number}.png' for split in splits for name in classes for number in range(count)]
    return write_images(root, *names, side=side)


def rows(dataset):
    """Return each sample's path, from the folder of the images, and its label."""
    infos = map(dataset.get_data_info, range(len(dataset)))
    return [(Path(i['img_path']).relative_to(dataset.img_prefix).as_posix(), i.get('gt_label')) for i in infos]
