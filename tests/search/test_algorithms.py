import itertools
import math
import random

import pytest

from mmet.errors import DivergedError, SetupError
from mmet.search import greedy_search, sequential_search

SIZES = (96, 128, 160, 192, 224)


def recorded(score):
    def wrapper(sizes):
        wrapper.calls.append(sizes)
        return score(sizes)

    wrapper.calls = []
    return wrapper


def test_sequential_finds_the_papers_curriculum_in_twenty_trials():
    optimum = (96, 160, 160, 224, 224)
    score = recorded(lambda sizes: 80 - sum(abs(a - b) for a, b in zip(sizes, optimum)))
    kept = []
    assert sequential_search(score, 5, SIZES, 224, kept.append) == optimum
    assert score.calls == [(*optimum[:stage], size) for stage in range(4) for size in SIZES]
    assert kept == [optimum[:stage] for stage in range(1, 5)]


@pytest.mark.parametrize('failure', [None, math.nan, math.inf])
def test_a_diverged_trial_loses(failure):
    def score(sizes):
        return failure if 96 in sizes else -sum(sizes)

    assert sequential_search(score, 3, SIZES, 224) == (128, 128, 224)
    assert greedy_search(score, 3, SIZES, 224) == (128, 128, 224)


def test_a_search_with_nothing_to_go_on_says_so():
    with pytest.raises(DivergedError, match='stage 2'):
        sequential_search(lambda sizes: 1.0 if len(sizes) == 1 else None, 3, SIZES, 224)
    with pytest.raises(DivergedError, match='baseline'):
        greedy_search(lambda sizes: None, 3, SIZES, 224)


def test_sequential_ties_go_to_the_larger_size_and_repeats_are_tried_once():
    score = recorded(lambda sizes: 50.0)
    assert sequential_search(score, 2, [160, 96, 160], 224) == (160, 224)
    assert score.calls == [(96,), (160,)]


def test_greedy_finds_the_papers_curriculum():
    least = (160, 160, 160, 192, 224)
    score = recorded(lambda sizes: 81.3 - any(a < b for a, b in zip(sizes, least)))
    assert greedy_search(score, 5, SIZES, 224) == least
    assert score.calls[:2] == [(224,) * 5, (96, 96, 96, 96, 224)]
    # The baseline; 96 to 192 for stage 4; 96 to 160 for stage 3; 96 and 128 for stages 2 and 1.
    assert len(score.calls) == len(set(score.calls)) == 1 + 4 + 3 + 2 + 2


@pytest.mark.parametrize('seed', range(20))
def test_greedy_equals_the_papers_definition_on_noisy_scores(seed):
    rng = random.Random(seed)
    table = {sizes: rng.random() for sizes in itertools.product(SIZES, repeat=4)}
    expected = (224,) * 4
    for stage in (3, 2, 1):
        trials = [(size,) * stage + expected[stage:] for size in SIZES]
        expected = min(trial for trial in trials if table[trial] >= table[(224,) * 4])
    assert greedy_search(table.get, 4, SIZES, 224) == expected


def test_greedy_tolerance_and_given_baseline():
    accuracies = {96: 70.0, 160: 70.1, 224: 70.4}
    score = recorded(lambda sizes: accuracies[sizes[0]])
    assert greedy_search(score, 2, accuracies, 224) == (224, 224)
    assert greedy_search(score, 2, accuracies, 224, tolerance=0.3) == (160, 224)
    score.calls.clear()
    assert greedy_search(score, 2, accuracies, 224, baseline=69.0) == (96, 224)
    assert score.calls == [(96, 224)]


@pytest.mark.parametrize('search', [sequential_search, greedy_search])
@pytest.mark.parametrize('stages, sizes', [(1, SIZES), (3, []), (3, [0, 96]), (3, [96, 256]), (3, [224])])
def test_bad_arguments_are_refused_before_any_trial(search, stages, sizes):
    with pytest.raises(SetupError):
        search(pytest.fail, stages, sizes, 224)
