"""Bicubic rotation, shear and translation of ``(H, W, 3)`` and ``(H, W)`` uint8 images.

The last two move pixels along one axis, so 4 taps give what OpenCV's general warp computes with 16.
"""

from __future__ import annotations

import math

import cv2
import numpy as np

# OpenCV's cubic kernel (a = -0.75): row n holds the four taps' coefficients of fraction ** n.
_CUBIC = np.array([[0, 1, 0, 0], [-0.75, 0, 0.75, 0], [1.5, -2.25, 1.5, -0.75], [-0.75, 1.25, -1.25, 0.75]], np.float32)
_POWERS = np.arange(4, dtype=np.float32)


def rotate(
    img: np.ndarray, angle: float, centre: tuple[float, float] | None, scale: float, fill: float | tuple[int, ...]
) -> np.ndarray:
    """Turn the image clockwise by ``angle`` degrees, about its middle or the (x, y) of ``centre``."""
    height, width = img.shape[:2]
    matrix = cv2.getRotationMatrix2D(centre or ((width - 1) / 2, (height - 1) / 2), -angle, scale)
    # OpenCV's cubic warp is faster on floats than on bytes, even with the two conversions.
    levels = cv2.warpAffine(img.astype(np.float32), matrix, (width, height), flags=cv2.INTER_CUBIC, borderValue=fill)
    return _to_bytes(levels)


def translate(img: np.ndarray, offset: float, horizontal: bool, fill: tuple[int, ...]) -> np.ndarray:
    """Move the image right, or down, by ``offset`` pixels, with ``fill`` in the gap."""
    start = math.floor(-offset)
    taps = np.float32(-offset - start) ** _POWERS @ _CUBIC
    before, after = max(1 - start, 0), max(start + 2, 0)
    first = before + start - 1
    height, width = img.shape[:2]
    if horizontal:
        padded = cv2.copyMakeBorder(img, 0, 0, before, after, cv2.BORDER_CONSTANT, value=fill)
        window, kernel = padded[:, first : first + width + 3], taps[None]
    else:
        padded = cv2.copyMakeBorder(img, before, after, 0, 0, cv2.BORDER_CONSTANT, value=fill)
        window, kernel = padded[first : first + height + 3], taps[:, None]
    return np.ascontiguousarray(cv2.filter2D(window, -1, kernel, anchor=(0, 0))[:height, :width])


def shear(img: np.ndarray, slope: float, horizontal: bool, fill: tuple[int, ...]) -> np.ndarray:
    """Move row ``y`` right, or column ``y`` down, by ``slope * y`` pixels, with ``fill`` in the gap."""
    if not horizontal:
        return cv2.transpose(shear(cv2.transpose(img), slope, True, fill))
    height, width = img.shape[:2]
    rows = np.arange(height)
    sources = rows * -slope
    starts = np.floor(sources)
    taps = (sources - starts).astype(np.float32)[:, None] ** _POWERS @ _CUBIC
    before, after = 1 - min(int(starts[-1]), 0), 2 + max(int(starts[-1]), 0)
    padded = cv2.copyMakeBorder(img, 0, 0, before, after, cv2.BORDER_CONSTANT, value=fill)

    # Whole pixels first: take from each row the window that its taps reach.
    channels = img.size // (height * width)
    span = channels * (width + 3)
    windows = np.ndarray((height, before + after - 2, span), np.uint8, padded.data, 0, (padded.strides[0], channels, 1))
    moved = windows[rows, starts.astype(np.intp) + (before - 1)].astype(np.float32)
    under_taps = np.ndarray((height, 4, channels * width), np.float32, moved.data, 0, (4 * span, 4 * channels, 4))
    return _to_bytes(np.einsum('yt,ytx->yx', taps, under_taps)).reshape(img.shape)


def _to_bytes(levels: np.ndarray) -> np.ndarray:
    # convertScaleAbs rounds and saturates, but would mirror an undershoot.
    cv2.threshold(levels, 0, 0, cv2.THRESH_TOZERO, levels)
    return cv2.convertScaleAbs(levels)
