"""mmcv's colour operations for ``(H, W, 3)`` and ``(H, W)`` uint8 images, in OpenCV's 8-bit arithmetic."""

from __future__ import annotations

import math

import cv2
import numpy as np

_SMOOTH = np.array([[1, 1, 1], [1, 5, 1], [1, 1, 1]]) / 13
# OpenCV rounds to the nearest level where mmcv rounds down.
_ROUND_DOWN = -0.4999


def auto_contrast(img: np.ndarray) -> np.ndarray:
    """Stretch each channel to the full range."""
    planes = list(cv2.split(img))
    for plane in planes:
        low, high = cv2.minMaxLoc(plane)[:2]
        if low < high and high - low < 255:
            scale = 255 / (high - low)
            cv2.convertScaleAbs(plane, plane, scale, _ROUND_DOWN - low * scale)
    return cv2.merge(planes)


def equalize(img: np.ndarray) -> np.ndarray:
    """Flatten each channel's histogram."""
    planes = cv2.split(img)
    # Summed along a row: half a step, and then the pixels below each level.
    counts, steps = np.empty((len(planes), 257)), []
    for plane, row in zip(planes, counts):
        row[1:] = cv2.calcHist([plane], [0], None, [256], [0, 256]).ravel()
        steps.append((plane.size - int(row[1 + int(cv2.minMaxLoc(plane)[1])])) // 255)
        row[0] = steps[-1] // 2
    tables = np.minimum(counts[:, :256].cumsum(1) / [[step or 1] for step in steps], 255).astype(np.uint8)
    return cv2.merge([cv2.LUT(plane, table) if step else plane for plane, table, step in zip(planes, tables, steps)])


def invert(img: np.ndarray) -> np.ndarray:
    """Return the negative."""
    return ~img


def posterize(img: np.ndarray, bits: float) -> np.ndarray:
    """Keep the ``ceil(bits)`` highest bits."""
    kept = min(max(math.ceil(bits), 0), 8)
    return img & np.uint8(256 - 2 ** (8 - kept))


def solarize(img: np.ndarray, threshold: float) -> np.ndarray:
    """Invert the levels from ``threshold`` up."""
    return img ^ cv2.threshold(img, math.ceil(threshold) - 1, 255, cv2.THRESH_BINARY)[1]


def solarize_add(img: np.ndarray, amount: float, threshold: float) -> np.ndarray:
    """Add ``amount`` to the levels below ``threshold``."""
    change = cv2.threshold(img, math.ceil(threshold) - 1, abs(math.floor(amount)), cv2.THRESH_BINARY_INV)[1]
    return cv2.add(img, change) if amount >= 0 else cv2.subtract(img, change)


def adjust_brightness(img: np.ndarray, factor: float) -> np.ndarray:
    """Blend with black; a factor of 1 changes nothing."""
    return cv2.convertScaleAbs(img, None, max(factor, 0), _ROUND_DOWN)


def adjust_contrast(img: np.ndarray, factor: float) -> np.ndarray:
    """Blend with the mean grey level."""
    mean = round(cv2.mean(img if img.ndim == 2 else cv2.cvtColor(img, cv2.COLOR_BGR2GRAY))[0])
    return cv2.addWeighted(img, factor, img, 0, mean * (1 - factor) + _ROUND_DOWN)


def adjust_color(img: np.ndarray, factor: float) -> np.ndarray:
    """Blend with the image in grey."""
    if img.ndim == 2:
        return img
    grey = cv2.cvtColor(cv2.cvtColor(img, cv2.COLOR_BGR2GRAY), cv2.COLOR_GRAY2BGR)
    return cv2.addWeighted(img, factor, grey, 1 - factor, 0)


def adjust_sharpness(img: np.ndarray, factor: float) -> np.ndarray:
    """Blend with the smoothed image."""
    return cv2.addWeighted(img, factor, cv2.filter2D(img, -1, _SMOOTH), 1 - factor, _ROUND_DOWN)
