import math
import random

import pytest

from mmet.curriculum import Batching, CurriculumError, make_curriculum, make_plan

IMAGENET = 1_281_167


def sizes(*args, **kwargs):
    return [stage.size for stage in make_curriculum(*args, **kwargs).stages]


@pytest.mark.parametrize(
    ('name', 'budget', 'passes'),
    [('et++', 200, [217.8, 156.8, 80]), ('et', 300, [180, 60, 60]), ('baseline', 300, [300])],
)
def test_passes_are_the_papers(name, budget, passes):
    plan = make_plan(make_curriculum(name), budget, IMAGENET, 4096)
    assert [round(plan.passes(stage), 1) for stage in plan.stages] == passes


@pytest.mark.parametrize(
    ('name', 'final', 'options', 'expected'),
    [
        ('et++', 224, {}, [96, 160, 224]),
        ('et', 224, {}, [160, 192, 224]),
        ('et++', 384, {}, [96, 224, 384]),  # 240 is a tie, and goes down.
        ('et++', 384, dict(stride=16), [96, 240, 384]),
        ('et++', 512, {}, [96, 288, 512]),
        ('et', 384, {}, [160, 256, 384]),
        ('et++', 112, {}, [48, 80, 112]),
        ('et', 112, dict(stride=16), [80, 96, 112]),
        ('et++', 56, {}, [24, 40, 56]),
        ('et++', 32, {}, [12, 24, 32]),
        ('et++', 224, dict(stride=14), [98, 154, 224]),
        ('et++', 224, dict(min_size=160), [160, 160, 224]),
    ],
)
def test_preset_sizes(name, final, options, expected):
    assert sizes(name, final, **options) == expected


def test_only_the_baseline_starts_at_full_strength():
    strengths = {
        name: make_plan(make_curriculum(name), 10, 1000, 10).step(0).sample_stage.strength
        for name in ('et++', 'et', 'baseline')
    }
    assert strengths == {'et++': 0, 'et': 0, 'baseline': 1}
    assert make_curriculum('baseline', ramp=True).ramp and not make_curriculum('et++', ramp=False).ramp


@pytest.mark.parametrize('seed', range(40))
def test_any_plan_spends_its_budget(seed):
    rng = random.Random(seed)
    weights = [rng.uniform(1, 4) for _ in range(rng.randint(1, 5))]
    stages = [
        dict(share=weight / sum(weights), size=rng.randint(16, 64), total_batch_size=rng.choice([None, 8, 24]))
        for weight in weights
    ]
    costs = rng.choice([None, {size: 500 + size**2.2 for size in range(65)}])
    budget, images = rng.uniform(2, 6), rng.randint(300, 500)
    plan = make_plan(make_curriculum(stages, 64), budget, images, 16, costs=costs)

    spent, samples, after = 0.0, 0, [0.0]
    for index in range(plan.steps):
        step = plan.step(index)
        assert step.progress == pytest.approx(spent / budget) and step.progress < 1
        assert step.first_sample == samples
        cost = costs[step.size] / costs[64] if costs else (step.size / 64) ** 2
        spent += cost * step.total_batch_size / images
        samples += step.total_batch_size
        after.append(spent)
    assert abs(spent - budget) <= 12.01 / images
    for epoch in range(1, math.ceil(budget)):
        assert abs(after[plan.steps_at(epoch)] - epoch) == pytest.approx(min(abs(x - epoch) for x in after))
    assert plan.steps_at(plan.epochs) == plan.steps


def test_curricula_that_start_alike_run_alike():
    first, second = (
        make_plan(make_curriculum([(0.3, 96), (0.3, size), (0.4, 224)]), 3, 1000, 32) for size in (128, 192)
    )
    assert first.stages[0] == second.stages[0] and first.steps != second.steps


def test_early_large_batch_follows_the_capped_square_root():
    curriculum = make_curriculum([(0.2, 96, 16384), (0.4, 160, 8192), (0.4, 224)])
    plan = make_plan(curriculum, 200, IMAGENET, 4096, max_lr_scale=1.5)
    assert [stage.lr_scale for stage in plan.stages] == pytest.approx([1.5, 2**0.5, 1])
    assert [round(plan.passes(stage), 1) for stage in plan.stages] == [217.8, 156.8, 80]


def test_small_sizes_take_fewer_micro_batches_in_the_same_memory():
    assert [Batching(128, 8).micro_batches(4096, size, 224) for size in (96, 160, 224)] == [1, 3, 4]


@pytest.mark.parametrize(
    ('spec', 'message'),
    [
        ([(0.5, 96), (0.4, 224)], 'add up to 0.9'),
        ([], 'add up to 0'),
        ([(0.5, 96), (0.5, 256)], 'Stage 2 has size 256, above final_size=224'),
        ([(-1, 96), (2, 224)], 'share of stage 1'),
        ([(1, 96.5)], 'whole number'),
        ([dict(share=1, sise=96)], 'Write a stage as'),
        ([96, 160, 224], 'Write a stage as'),
        ('et+', "must be 'et\\+\\+', 'et', 'baseline'"),
    ],
)
def test_bad_curricula_are_named(spec, message):
    with pytest.raises(CurriculumError, match=message):
        make_curriculum(spec)


@pytest.mark.parametrize(
    ('budget', 'message'),
    [(0, 'max_epochs'), ('3', 'max_epochs'), (math.nan, 'max_epochs'), (0.01, 'one step')],
)
def test_bad_budgets_are_named(budget, message):
    with pytest.raises(CurriculumError, match=message):
        make_plan(make_curriculum('et++'), budget, 1000, 64)


def test_ranks_must_share_the_batch():
    with pytest.raises(CurriculumError, match='3 ranks cannot share total_batch_size=4096'):
        Batching(128, 3).check(make_plan(make_curriculum('et++'), 200, IMAGENET, 4096))


def test_a_height_and_a_width_scale_together():
    plan = make_plan(make_curriculum('et++', (256, 128), stride=32), 10, 10_000, 100)
    stages = [plan.step(stage.first_step).sample_stage for stage in plan.stages]
    assert [stage.shape for stage in stages] == [(128, 64), (192, 96), (256, 128)]
    assert {stage.final_shape for stage in stages} == {(256, 128)}
    assert [stage.image_cost for stage in plan.stages] == [1 / 4, 9 / 16, 1]
    assert make_curriculum('et++', (224, 480), stride=32).shape(96) == (96, 192)


def test_a_stages_own_magnitude_takes_the_place_of_the_ramp():
    stages = [dict(share=0.5, size=224, magnitude=3), dict(share=0.5, size=224)]
    plan = make_plan(make_curriculum(stages), 4, 100, 100)
    assert [plan.step(index).sample_stage.level(9) for index in range(4)] == [3, 3, 4.5, 6.75]


@pytest.mark.parametrize(
    ('spec', 'budget', 'most', 'factors'),
    [
        ('et++', 200, 4, [4, 2, 1]),
        ('et++', 200, 8, [5, 2, 1]),
        ('et++', 2, 4, [2, 1, 1]),  # Of 681 and 490 plain steps, 300 must stay.
        ('et', 300, 4, [2, 1, 1]),
        ('baseline', 300, 4, [1]),
        ([(0.5, 96, 8192), (0.5, 112)], 200, 4, [2, 4]),
    ],
)
def test_the_early_large_batch_goes_by_an_images_cost_and_keeps_the_compute(spec, budget, most, factors):
    plain = make_plan(make_curriculum(spec), budget, IMAGENET, 4096)
    plan = make_plan(make_curriculum(spec), budget, IMAGENET, 4096, early_large_batch=most, max_lr_scale=1.8)
    assert [stage.total_batch_size / 4096 for stage in plan.stages] == factors
    assert [stage.lr_scale for stage in plan.stages] == [min(math.sqrt(factor), 1.8) for factor in factors]
    assert [stage.samples for stage in plan.stages] == pytest.approx([s.samples for s in plain.stages], rel=0.005)
