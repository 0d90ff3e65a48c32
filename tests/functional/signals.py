"""Test signals, and references written with NumPy's FFT."""

import numpy as np


def numpy_crop(array, height, width):
    """Eq. 1 on the last two axes, as the paper states it."""
    full_height, full_width = array.shape[-2:]
    spectrum = np.fft.fftshift(np.fft.fft2(np.asarray(array, np.float64)), axes=(-2, -1))
    top, left = full_height // 2 - height // 2, full_width // 2 - width // 2
    centre = np.fft.ifftshift(spectrum[..., top : top + height, left : left + width], axes=(-2, -1))
    return np.fft.ifft2(centre).real * height * width / (full_height * full_width)


def band_noise(side, low, high, seed=0):
    """Noise of unit variance whose higher frequency, of the two axes, is in (low, high] cycles per image."""
    frequency = np.abs(np.fft.fftfreq(side, 1 / side))
    reach = np.maximum(frequency[:, None], frequency)
    spectrum = np.fft.fft2(np.random.RandomState(seed).standard_normal((side, side)))
    noise = np.fft.ifft2(spectrum * ((reach > low) & (reach <= high))).real
    return noise / noise.std()


def wave(height, width, down, across):
    """A sine wave with so many cycles down and across."""
    y, x = np.mgrid[:height, :width]
    return np.sin(2 * np.pi * (down * y / height + across * x / width) + 0.4)


def as_image(signal, amplitude=28):
    """A zero-mean signal as a grey BGR image."""
    return np.repeat((128 + amplitude * signal).round().clip(0, 255).astype(np.uint8)[..., None], 3, axis=2)


def picture(height, width, seed=0):
    """A colour image with gradients, hard edges and grain, whose channels differ."""
    random = np.random.RandomState(seed)
    y, x = np.mgrid[:height, :width]
    smooth = np.stack([30 + 150 * x / width, 200 - 120 * y / height, 90 + 60 * np.sin(x / 7 + y / 11)], axis=-1)
    smooth[height // 4 : height // 2, width // 3 : 2 * width // 3] = (250, 10, 120)
    return (smooth + random.normal(0, 6, smooth.shape)).clip(0, 255).astype(np.uint8)


def difference(a, b):
    """The absolute difference of two images of one shape."""
    assert a.shape == b.shape
    return np.abs(a.astype(np.float64) - b)
