"""Classes that a flip or a rotation of the training pipeline turns into one another."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import cv2
import numpy as np

from .survey import Survey, patterns, shrink

_MOST_IMAGES, _SIDE = 600, 16
_FLIP_CODES = dict(horizontal=1, vertical=0, diagonal=-1)
#: Words that a flip exchanges. Angles count only among a few classes, where they are not just class numbers.
_OPPOSITES = dict(
    horizontal='left/right l/r east/west ne/nw se/sw cw/ccw clockwise/counterclockwise clockwise/anticlockwise 90/270',
    vertical='up/down top/bottom upper/lower north/south ne/se nw/sw upright/inverted 0/180',
)
_FEW_CLASSES = 12
_WORD = re.compile(r'[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+')


def find_confused_classes(survey: Survey) -> Iterator[str]:
    """Yield a warning for the flips, and one for the rotations, that give an image the look of another class."""
    trained = next((entry for entry in survey.entries if entry.split == 'train'), None)
    steps = list(_active_steps(trained.source.pipeline)) if trained else []
    directions = sorted({direction for step in steps for direction in _flips(step)})
    widest = max((_widest_angle(step) for step in steps), default=0)
    angles = [angle for angle in (widest, widest / 2, 90, 180) if 0 < angle <= widest]
    judge = _Neighbours(survey)
    for direction in directions:
        code = _FLIP_CODES[direction]
        if pair := _opposite_names(survey.classes, direction) or judge.exchanged(*[judge.flipped(code)] * 2):
            yield (
                f'The {direction} flip in training turns {pair[0]!r} into {pair[1]!r}, its mirror image, and keeps the '
                'label. To stop it, add --cfg-options image_options.flip=False'
            )
            break
    for angle in angles:
        if pair := judge.exchanged(judge.rotated(angle), judge.rotated(-angle)):
            yield (
                f'Training rotates images by up to {widest:g} degrees, which turns {pair[0]!r} into {pair[1]!r} and '
                'keeps the label. To stop it, add --cfg-options image_options.rotate=False'
            )
            break


class _Neighbours:
    """Labels an image as the thumbnail that is most like it."""

    def __init__(self, survey: Survey) -> None:
        thumbnails = [thumb for thumb in survey.thumbnails if thumb.entry.label >= 0][:_MOST_IMAGES]
        labels, self._labels = np.unique([thumb.entry.label for thumb in thumbnails], return_inverse=True)
        self._names = [survey.class_name(label) for label in labels.tolist()]
        self._images = [_subject(thumb.pixels) for thumb in thumbnails]

    def flipped(self, code: int) -> list[np.ndarray]:
        return [cv2.flip(image, code) for image in self._images]

    def rotated(self, angle: float) -> list[np.ndarray]:
        turn = cv2.getRotationMatrix2D(((_SIDE - 1) / 2,) * 2, angle, 1)
        return [cv2.warpAffine(image, turn, (_SIDE, _SIDE), borderMode=cv2.BORDER_REPLICATE) for image in self._images]

    def exchanged(self, changed: list[np.ndarray], reversed_: list[np.ndarray]) -> tuple[str, str] | None:
        """Two classes such that the change takes the first to the second, and its reverse takes that back."""
        if len(self._names) < 2:
            return None
        likenesses = [patterns(images) @ patterns(self._images).T for images in (self._images, changed, reversed_)]
        for likeness in likenesses:
            np.fill_diagonal(likeness, -1)
        # A changed image that is much further from its neighbour than the others are is of no class at all.
        least = 0.9 - 2 * (1 - float(np.median(likenesses[0].max(1))))
        plain, there, back = (self._confusion(likeness, least) for likeness in likenesses)
        gain = np.minimum(there - plain, (back - plain).T)
        counts = np.bincount(self._labels)
        # Three standard errors of a share's change, even where the neighbours are no better than chance.
        margin = gain - np.maximum(2.1 / np.sqrt(np.minimum.outer(counts, counts)), 0.35)
        np.fill_diagonal(margin, -1)
        one, other = divmod(int(margin.argmax()), len(counts))
        return (self._names[one], self._names[other]) if margin.max() > 0 else None

    def _confusion(self, likeness: np.ndarray, least: float) -> np.ndarray:
        counts = np.zeros((len(self._names),) * 2)
        np.add.at(counts, (self._labels, self._labels[likeness.argmax(1)]), likeness.max(1) >= least)
        return counts / np.bincount(self._labels)[:, None]


def _subject(pixels: np.ndarray) -> np.ndarray:
    """The square around all that differs from the border, in grey: a drawing may lie anywhere on its page."""
    grey = cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY)
    ground = int(np.sort(np.concatenate([grey[0], grey[-1]]))[len(grey)])
    contrast = cv2.absdiff(grey, np.full_like(grey, ground))
    left, top, width, height = cv2.boundingRect((contrast > contrast.max() // 3).astype(np.uint8))
    side, centre = max(width, height, 4), (left + (width - 1) / 2, top + (height - 1) / 2)
    return shrink(cv2.getRectSubPix(grey, (side, side), centre), _SIDE)


def _opposite_names(classes: list[Any], direction: str) -> tuple[str, str] | None:
    by_words = {tuple(word.lower() for word in _WORD.findall(str(name))): str(name) for name in classes[:2000]}
    for one, other in (pair.split('/') for pair in _OPPOSITES.get(direction, '').split()):
        if len(classes) <= _FEW_CLASSES or len(one) > 1 and one.isalpha():
            for words in (words for words in by_words if one in words):
                if twin := by_words.get(tuple(other if word == one else word for word in words)):
                    return by_words[words], twin
    return None


def _active_steps(step: Any) -> Iterator[Any]:
    """The transforms inside ``step``, MMPretrain's and those of torchvision and Albumentations, that ever apply."""
    if not isinstance(step, dict) and np.any(getattr(step, 'prob', getattr(step, 'p', 1))):
        yield step
        wrapped = [getattr(step, name) for name in ('t', 'aug') if hasattr(step, name)]
        for inner in [*wrapped, *getattr(step, 'transforms', ())]:
            yield from _active_steps(inner)


def _flips(step: Any) -> list[str]:
    name = type(step).__name__
    given = getattr(step, 'direction', name.lower()) if 'Flip' in name else ''
    return [direction for direction in _FLIP_CODES if direction in given]


def _widest_angle(step: Any) -> float:
    name = type(step).__name__
    if name == 'RandomRotate90':
        return 180
    names = ('angle', 'magnitude_range', 'degrees', 'limit') if re.search('Rotat|Affine', name) else ()
    angles = [np.abs(value).max() for name in names if (value := getattr(step, name, None)) is not None]
    return min(float(max(angles, default=0)), 180)
