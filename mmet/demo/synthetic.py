"""A synthetic image set, so that the demo needs no download."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from mmet.files import atomic_write

SIDE = 128
# The outline is a low-frequency cue, and the stripes are a high-frequency one.
CLASSES = tuple(itertools.product(('disc', 'triangle', 'cross'), ('plain', 'striped')))


def generate(root: Path, train: int, val: int) -> Path:
    """Draw about ``train`` and ``val`` images into ``root/train`` and ``root/val``, unless they are there."""
    for split, (name, count) in enumerate(dict(train=train, val=val).items()):
        for label, (shape, fill) in enumerate(CLASSES):
            for number in range(max(count // len(CLASSES), 1)):
                path = root / name / f'{fill}_{shape}' / f'{number:04d}.jpg'
                if not path.exists():
                    image = _draw(shape, fill, np.random.RandomState([split, label, number]))
                    with atomic_write(path) as file:
                        image.save(file, 'JPEG', quality=90)
    return root


def _draw(shape: str, fill: str, rng: np.random.RandomState) -> Image.Image:
    clouds = Image.fromarray(rng.randint(88, 168, (4, 4, 3), dtype=np.uint8))
    background = np.asarray(clouds.resize((SIDE, SIDE), Image.Resampling.BICUBIC), np.float32)
    colour = 128 + rng.choice([-1, 1], 3) * rng.uniform(70, 120, 3)
    paint = np.broadcast_to(colour, background.shape)
    if fill == 'striped':
        angle, period = rng.uniform(0, np.pi), rng.uniform(6, 12)
        y, x = np.mgrid[:SIDE, :SIDE]
        paint = paint + 50 * np.sin(2 * np.pi * (x * np.cos(angle) + y * np.sin(angle)) / period)[..., None]
    pixels = np.where(_outline(shape, rng)[..., None], paint, background) + rng.normal(0, 8, background.shape)
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


def _outline(shape: str, rng: np.random.RandomState) -> np.ndarray:
    mask = Image.new('1', (SIDE, SIDE))
    pen = ImageDraw.Draw(mask)
    x, y = rng.uniform(0.42, 0.58, 2) * SIDE
    radius, turn = rng.uniform(0.2, 0.3) * SIDE, rng.uniform(0, 2 * np.pi)
    if shape == 'cross':
        for angle in (turn, turn + np.pi / 2):
            dx, dy = radius * np.cos(angle), radius * np.sin(angle)
            pen.line([x - dx, y - dy, x + dx, y + dy], fill=1, width=int(radius / 2))
    else:
        pen.regular_polygon((x, y, radius), 3 if shape == 'triangle' else 40, np.degrees(turn), fill=1)
    return np.asarray(mask)
