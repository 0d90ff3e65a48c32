"""Faster subclasses of the stock transforms that every training pipeline has, with the same arguments."""

from __future__ import annotations

from functools import lru_cache
from statistics import NormalDist
from typing import Any

import cv2
import numpy as np
import torch
from mmcv.transforms import RandomFlip
from mmpretrain.datasets.transforms import PackInputs, RandomErasing
from mmpretrain.registry import TRANSFORMS

from ...functional.resize import is_colour_uint8, unflip


@TRANSFORMS.register_module()
class FastRandomFlip(RandomFlip):
    """``RandomFlip`` with a cheaper draw and a result in memory order. A seed gives the stock image."""

    def _flip_on_direction(self, results: dict) -> None:
        if self.direction != 'horizontal' or isinstance(self.prob, list) or hasattr(self, '_cache_enabled'):
            super()._flip_on_direction(results)
            return
        results['flip'] = np.random.rand() < self.prob
        results['flip_direction'] = 'horizontal' if results['flip'] else None
        if results['flip']:
            self._flip(results)
            if is_colour_uint8(results['img']):
                results['img'] = unflip(results['img'])


@TRANSFORMS.register_module()
class FastRandomErasing(RandomErasing):
    """``RandomErasing`` whose noise is random bytes, mapped to 256 quantiles of the stock distribution."""

    def _fill_pixels(self, img: np.ndarray, top: int, left: int, h: int, w: int) -> np.ndarray:
        if self.mode == 'const' or not h * w:
            return super()._fill_pixels(img, top, left, h, w)
        words = np.random.randint(1 << 32, size=-(-h * w * 3 // 4), dtype=np.uint32)
        noise: np.ndarray = words.view(np.uint8)[: h * w * 3].reshape(h, w, 3)
        if self.fill_std is not None:
            noise = cv2.LUT(noise, _normal_quantiles(tuple(self.fill_color), tuple(self.fill_std)))
        img[top : top + h, left : left + w] = noise
        return img


@TRANSFORMS.register_module()
class FastPackInputs(PackInputs):
    """``PackInputs`` that separates the channels with SIMD instructions. The result is the same."""

    @staticmethod
    def format_input(input_: Any) -> Any:
        if not (isinstance(input_, np.ndarray) and is_colour_uint8(input_)):
            return PackInputs.format_input(input_)
        return torch.from_numpy(np.array(cv2.split(unflip(input_))))


@lru_cache
def _normal_quantiles(mean: tuple[float, ...], std: tuple[float, ...]) -> np.ndarray:
    quantiles = [NormalDist().inv_cdf((rank + 0.5) / 256) for rank in range(256)]
    return (np.outer(quantiles, std) + mean).clip(0, 255).astype(np.uint8)[None]
