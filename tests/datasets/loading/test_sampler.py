import numpy as np
import pytest

from mmet.curriculum import Batching, make_curriculum, make_plan
from mmet.datasets import CurriculumSampler
from mmet.datasets.loading.infobatch import InfoBatch

PLAN = make_plan(make_curriculum('et++'), 5, 101, 12)
ONE_RANK = Batching(12)


def slots(field, steps=range(PLAN.steps), batching=ONE_RANK, seed=0, **options):
    samplers = [CurriculumSampler(PLAN, batching, rank, seed, **options) for rank in range(batching.world_size)]
    return np.concatenate(
        [getattr(ticket, field) for step in steps for sampler in samplers for ticket in sampler.tickets(step)]
    )


def passes(indices):
    return indices[: len(indices) // 101 * 101].reshape(-1, 101)


def test_each_pass_is_a_new_order_of_every_image():
    orders = passes(slots('indices'))
    assert len(orders) == 11
    assert (np.sort(orders) == np.arange(101)).all()
    assert len({tuple(order) for order in orders}) == 11
    assert (slots('indices', seed=1) != slots('indices')).any()
    assert (passes(slots('indices', shuffle=False)) == np.arange(101)).all()


@pytest.mark.parametrize('field', ['indices', 'seeds'])
def test_a_step_is_the_same_for_any_ranks_and_after_a_seek(field):
    whole = slots(field)
    assert (slots(field, batching=Batching(1, 3)) == whole).all()
    assert (slots(field, steps=[60]) == whole[60 * 12 : 61 * 12]).all()


def test_uneven_micro_batches_add_up_to_the_step():
    tickets = list(CurriculumSampler(PLAN, Batching(1), 0, 0).tickets(0))  # 5 small images fit.
    assert [len(ticket.indices) for ticket in tickets] == [4, 4, 4]
    tickets = list(CurriculumSampler(PLAN, Batching(3), 0, 0).tickets(60))  # 5 middle ones fit.
    assert sum(ticket.share for ticket in tickets) == pytest.approx(1)
    assert [ticket.last for ticket in tickets] == [False, False, True]


def test_fresh_samples_cover_the_dataset_before_any_repeats():
    indices, fresh = (slots(field, n_buffer=[4, 1, 0]) for field in ('indices', 'fresh'))
    assert (np.sort(passes(indices[fresh])) == np.arange(101)).all()
    for stage, share in zip(PLAN.stages, (1 / 5, 1 / 2, 1)):
        assert fresh[stage.first_sample :][: stage.samples].mean() == pytest.approx(share, abs=0.005)


def test_infobatch_skips_half_of_the_learnt_and_doubles_the_rest():
    infobatch = InfoBatch(101)
    infobatch.record(np.arange(100), np.arange(100))  # The last sample has no loss yet.
    infobatch.start_pass()
    pruning = [step for step in range(PLAN.steps) if PLAN.step(step).progress < 0.875]
    options = dict(steps=pruning, batching=Batching(6, 2))
    indices, weights = (slots(field, infobatch=infobatch, **options) for field in ('indices', 'loss_weights'))
    planned = slots('indices', **options)
    assert (weights == np.where(indices < 50, 2, 1)).all()
    assert (indices[indices >= 50] == planned[planned >= 50]).all()
    assert (indices < 50).sum() / (planned < 50).sum() == pytest.approx(0.5, abs=0.06)
    assert len(slots('indices', steps=[PLAN.steps - 1], infobatch=infobatch)) == 12


@pytest.mark.parametrize('prune_prob', [0.5, 0.75])
def test_infobatch_can_drop_steps_with_no_bias_and_no_change_of_batch(prune_prob):
    infobatch = InfoBatch(101, prune_prob, drop_steps=True)
    infobatch.record(np.arange(101), np.arange(101))
    infobatch.start_pass()
    sampler = CurriculumSampler(PLAN, ONE_RANK, 0, 0, infobatch=infobatch)
    sizes = [sum(len(ticket.indices) for ticket in sampler.tickets(step)) for step in range(PLAN.steps)]
    assert set(sizes) == {0, 12} and sizes.count(0) > 0.25 * prune_prob * PLAN.steps
    assert all(sizes[PLAN.steps_at(epoch) - 1] for epoch in range(1, 6))
    options = dict(infobatch=infobatch, batching=Batching(6, 2))
    indices, weights, planned = slots('indices', **options), slots('loss_weights', **options), slots('indices')
    assert (indices[indices >= 50] == planned[planned >= 50]).all() and (weights[indices >= 50] == 1).all()
    assert set(weights) == {1, 1 / (1 - prune_prob)}
    assert weights[indices < 50].sum() == (planned < 50).sum()
    assert (slots('indices', steps=range(30, PLAN.steps), infobatch=infobatch) == indices[sum(sizes[:30]) :]).all()
