import itertools
import math

import numpy as np
import pytest
import torch

from mmet.analysis.cka import cka_matrix, linear_cka
from mmet.errors import SetupError


def plain_hsic(k, m):
    centering = np.eye(len(k)) - 1 / len(k)
    return np.trace(k @ centering @ m @ centering)


def unbiased_hsic(k, m):
    """The U-statistic itself: a mean over all quadruples of distinct samples."""
    quadruples = itertools.permutations(range(len(k)), 4)
    return np.mean([k[i, j] * (m[i, j] + m[q, r] - 2 * m[i, q]) for i, j, q, r in quadruples])


@pytest.mark.parametrize('widths', [(3, 5), (12, 20)])
@pytest.mark.parametrize('unbiased, hsic', [(False, plain_hsic), (True, unbiased_hsic)])
def test_cka_equals_its_definition(widths, unbiased, hsic):
    rng = np.random.default_rng(0)
    x = rng.normal(2, 1, (8, widths[0]))
    y = x @ rng.normal(size=widths) + rng.normal(-1, 2, (8, widths[1]))
    k, m = x @ x.T, y @ y.T
    expected = hsic(k, m) / math.sqrt(hsic(k, k) * hsic(m, m))
    assert linear_cka(torch.tensor(x), torch.tensor(y), unbiased) == pytest.approx(expected, abs=1e-10)


def test_unbiased_cka_is_one_for_rotated_features_and_zero_for_unrelated_wide_ones():
    torch.manual_seed(0)
    x, unrelated = torch.randn(2, 100, 200)
    rotated = 3 * x @ torch.linalg.qr(torch.randn(200, 200))[0] + 5
    assert cka_matrix([x], [rotated, unrelated], unbiased=True) == [pytest.approx([1, 0], abs=0.05)]
    assert linear_cka(x, unrelated) > 0.5


def test_dead_features_have_no_similarity_and_unequal_samples_are_refused():
    assert math.isnan(linear_cka(torch.ones(6, 3), torch.eye(6)))
    with pytest.raises(SetupError, match='same samples'):
        linear_cka(torch.eye(5), torch.eye(6))
