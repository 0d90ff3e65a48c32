"""Small sets of coloured discs, in the layouts of ImageNet, COCO and ADE20K. A disc's colour is its class."""

import json

import numpy as np
from PIL import Image, ImageDraw

SIZE = (96, 64)
CLASSES = {'person': (230, 40, 40), 'bicycle': (40, 200, 40), 'car': (50, 70, 240)}


def draw_scene(seed, labels=None):
    """Return a noisy image with a disc in each half, and each disc's label, box and outline."""
    rng = np.random.RandomState(seed)
    image = Image.fromarray(rng.randint(90, 160, (SIZE[1], SIZE[0], 3), dtype=np.uint8))
    discs = []
    for half, label in enumerate(labels or (seed % 3, (seed + 1) % 3)):
        side = int(rng.randint(30, 44))
        left, top = 48 * half + int(rng.randint(48 - side)), int(rng.randint(64 - side))
        angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
        outline = np.stack([left + side * (1 + np.cos(angles)) / 2, top + side * (1 + np.sin(angles)) / 2], 1)
        outline = outline.round(1).flatten().tolist()
        ImageDraw.Draw(image).polygon(outline, fill=list(CLASSES.values())[label])
        discs.append((label, [left, top, side, side], outline))
    return image, discs


def save(image, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path, quality=95)


def write_folders(root, count=4):
    for split in ('train', 'val'):
        for label, name in enumerate(CLASSES):
            for seed in range(count):
                save(draw_scene(seed, (label, label))[0], root / split / name / f'{seed}.jpg')
    return root


def write_coco(root, count=4):
    """The validation split repeats the training split."""
    (root / 'annotations').mkdir(parents=True)
    categories = [dict(id=label + 1, name=name) for label, name in enumerate(CLASSES)]
    for split in ('train2017', 'val2017'):
        images, annotations = [], []
        for seed in range(count):
            image, discs = draw_scene(seed)
            save(image, root / split / f'{seed}.jpg')
            images.append(dict(id=seed, file_name=f'{seed}.jpg', width=SIZE[0], height=SIZE[1]))
            for label, box, outline in discs:
                ids = dict(id=len(annotations) + 1, image_id=seed, category_id=label + 1)
                annotations.append(dict(ids, bbox=box, area=box[2] ** 2, segmentation=[outline], iscrowd=0))
        content = dict(info={}, images=images, annotations=annotations, categories=categories)
        (root / 'annotations' / f'instances_{split}.json').write_text(json.dumps(content))
    return root


def write_ade20k(root, count=4):
    """The two splits are the same. Label 0 is ADE20K's "ignore", so the background is 1."""
    for split in ('training', 'validation'):
        for seed in range(count):
            image, discs = draw_scene(seed)
            labels = Image.new('L', SIZE, 1)
            for label, _, outline in discs:
                ImageDraw.Draw(labels).polygon(outline, fill=label + 2)
            save(image, root / 'images' / split / f'{seed}.jpg')
            save(labels, root / 'annotations' / split / f'{seed}.png')
    return root
