import numpy as np
import pytest
import torch
import torch.nn.functional as F

from mmet.errors import SetupError
from mmet.functional import high_pass_filter, low_freq_crop, low_pass_filter, spectral
from tests.functional.signals import band_noise, difference, numpy_crop, wave


def noise(*shape):
    return torch.from_numpy(np.random.RandomState(0).standard_normal(shape)).float()


@pytest.fixture(params=['highest', 'medium'])
def matmul_precision(request):
    torch.set_float32_matmul_precision(request.param)
    yield request.param
    torch.set_float32_matmul_precision('highest')


@pytest.mark.parametrize(
    ('shape', 'size'),
    [
        ((4, 3, 224, 224), (96, 96)),
        ((33, 33), (15, 15)),
        ((33, 33), (16, 16)),
        ((32, 32), (15, 15)),
        ((3, 40, 27), (12, 12)),
        ((2, 1, 2, 21, 30), (8, 13)),
        ((16, 24), (16, 16)),
        ((9, 9), (1, 1)),
    ],
)
def test_crop_matches_numpy(shape, size, matmul_precision):
    images = noise(*shape)
    assert difference(low_freq_crop(images, size).numpy(), numpy_crop(images.numpy(), *size)).max() < 1e-5


def test_crop_avoids_matrix_products_where_torch_would_round_them(matmul_precision, monkeypatch):
    calls = []
    monkeypatch.setattr(spectral, '_crop_by_fft', lambda *args: calls.append(args))
    low_freq_crop(noise(8, 8), 4)
    assert len(calls) == (matmul_precision == 'medium')


@pytest.mark.parametrize('dtype', [torch.uint8, torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_crop_is_exact_under_autocast_for_any_input_type(dtype):
    images = (noise(3, 64, 64) * 40 + 128).clamp(0, 255).to(dtype)
    with torch.autocast('cpu', torch.bfloat16):
        cropped = low_freq_crop(images, 24)
    assert cropped.dtype == (torch.float64 if dtype == torch.float64 else torch.float32)
    assert difference(cropped.numpy(), numpy_crop(images.double().numpy(), 24, 24)).max() < 1e-4


def test_crop_has_a_gradient_after_a_call_in_inference_mode():
    with torch.inference_mode():
        low_freq_crop(noise(7, 6).double(), 4)
    assert torch.autograd.gradcheck(lambda x: low_freq_crop(x, 4), noise(7, 6).double().requires_grad_())


def test_proposition_1a_the_crop_holds_the_low_frequencies_and_nothing_else():
    low, high = band_noise(64, 0, 11), band_noise(64, 12, 32, seed=1)
    cropped = low_freq_crop(torch.from_numpy(low + 5 * high), 24).numpy()
    np.testing.assert_allclose(cropped, low_freq_crop(torch.from_numpy(low), 24), atol=1e-10)

    kept = np.ix_(np.arange(-11, 12), np.arange(-11, 12))
    recovered = np.zeros((64, 64), complex)
    recovered[kept] = np.fft.fft2(cropped, norm='forward')[kept]
    np.testing.assert_allclose(np.fft.ifft2(recovered, norm='forward'), low, atol=1e-10)


@pytest.mark.parametrize('mode', ['nearest', 'bilinear', 'bicubic'])
def test_proposition_1b_down_sampling_depends_on_the_high_frequencies(mode):
    high = torch.from_numpy(band_noise(64, 12, 32))[None, None]
    assert F.interpolate(high, 24, mode=mode).std() > 0.3
    assert low_freq_crop(high, 24).abs().max() < 1e-10


@pytest.mark.parametrize('size', [0, -4, 2.5, '4', None, True, (4,), (4, 4, 4), 9, (4, 9)])
def test_crop_refuses_a_bad_size(size):
    with pytest.raises(SetupError, match='size'):
        low_freq_crop(noise(8, 8), size)


@pytest.mark.parametrize('images', [np.zeros((8, 8)), torch.zeros(8), torch.zeros(8, 8, dtype=torch.cfloat)])
def test_crop_refuses_what_is_not_a_real_image(images):
    with pytest.raises(SetupError, match=r'\(\.\.\., H, W\)'):
        low_freq_crop(images, 4)


@pytest.mark.parametrize('shape', [(48, 48), (45, 51)])
@pytest.mark.parametrize(
    ('down', 'across', 'inside'),
    [
        (0, 9, True),
        (0, 11, False),
        (11, 0, False),
        (6, 8, True),
        (-6, 8, True),
        (7, 8, False),
        (-7, 8, False),
    ],
)
def test_a_sine_wave_is_kept_on_one_side_of_the_radius_and_removed_on_the_other(shape, down, across, inside):
    signal = torch.from_numpy(wave(*shape, down, across))
    np.testing.assert_allclose(low_pass_filter(signal, 10), signal * inside, atol=1e-10)
    np.testing.assert_allclose(high_pass_filter(signal, 10), signal * (not inside), atol=1e-10)


@pytest.mark.parametrize('radius', [-1, float('nan'), '3', None])
def test_filter_refuses_a_bad_radius(radius):
    with pytest.raises(SetupError, match='radius'):
        low_pass_filter(noise(8, 8), radius)
