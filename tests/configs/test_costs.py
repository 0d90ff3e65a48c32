import pytest

from tests.configs.figures import IMAGENET_1K
from tests.configs.resolved import macs_of, parameters_of, speedup_of


@pytest.mark.parametrize('model', IMAGENET_1K)
def test_parameters_gmacs_and_speedup_are_the_published_ones(model):
    name, figures = f'et++/{model}', IMAGENET_1K[model]
    assert parameters_of(name) == figures.parameters
    gmacs = [macs_of(name, size) / 1e9 for size in (96, 160, 224)]
    assert gmacs == pytest.approx(figures.gmacs, rel=1e-3, abs=1e-3)
    assert figures.speedup is None or speedup_of(name) == pytest.approx(figures.speedup, abs=0.03)
