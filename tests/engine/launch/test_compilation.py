"""``--compile``, with a back end that counts the graphs and runs them as they are."""

import time

import pytest
import torch

import mmet
from mmet.bench.rehearsal import rehearse
from mmet.bench.report import format_report, summarise
from mmet.engine.launch.runner import build_runner
from mmet.errors import SetupError
from tests.api.conftest import STOCK
from tests.api.runs import record
from tests.engine.tiny import HARD, assert_same_weights, recorded, tiny_config, train

AGES = 1e6  # The seconds that a graph seems to cost: so many that the machine's own speed does not matter.


@pytest.fixture
def graphs(monkeypatch):
    """The batch of each graph's input, or None for one that takes any. ``compile=graphs.options`` fills it."""

    class Graphs(list):
        cost = 0.0

    found, clock = Graphs(), time.perf_counter

    def backend(graph, inputs):
        batch = next(x for x in inputs if torch.is_tensor(x) and x.ndim == 4 and not x.requires_grad)
        found.append(None if any(isinstance(x, torch.SymInt) for x in inputs) else len(batch))
        return graph.forward

    monkeypatch.setattr(time, 'perf_counter', lambda: clock() + found.cost * len(found))
    monkeypatch.setitem(torch._dynamo.backends.registry._COMPILER_FNS, 'counting', backend)
    monkeypatch.setitem(torch._dynamo.backends.registry._BACKENDS, 'counting', None)
    found.options = dict(backend='counting')
    torch._dynamo.reset()
    with torch._dynamo.config.patch(cache_size_limit=8):  # torch's default, which importing timm.optim lifts.
        yield found


@pytest.mark.parametrize(
    ('options', 'expected'),
    [
        (dict(train_cfg__total_batch_size=11, train_dataloader__batch_size=4), [11, None, None]),
        (dict(train_cfg__total_batch_size=3, train_dataloader__batch_size=2), [3, 3, None]),  # The last holds one.
        (dict(HARD, train_cfg__infobatch=dict(prune_prob=0.5, stop=1, drop_steps=False)), [None] * 3),
    ],
)
def test_a_size_has_one_graph_whatever_its_micro_batches_hold(tmp_path, graphs, options, expected):
    options = dict(options, train_cfg__max_epochs=2)
    runner = train(tmp_path / 'compiled', compile=graphs.options, **options)
    assert len({tuple(shape) for training, *shape in recorded(runner).inputs if training}) > 3
    assert graphs == expected
    assert_same_weights(runner, train(tmp_path / 'eager', **options), rtol=0, atol=0)


def test_many_sizes_are_all_compiled(tmp_path, graphs):
    stages = [dict(share=1 / 10, size=size) for size in range(6, 26, 2)]
    train(tmp_path, compile=graphs.options, train_cfg__curriculum=stages, train_cfg__max_epochs=2)
    assert graphs == [8] * 10 and torch._dynamo.config.cache_size_limit == 8


@pytest.mark.parametrize(
    'graphing', [dict(mode='reduce-overhead'), dict(mode='max-autotune'), dict(options={'triton.cudagraphs': True})]
)
@pytest.mark.parametrize(
    'loop', [dict(train_cfg__total_batch_size=16), dict(STOCK, optim_wrapper__accumulative_counts=2)]
)
def test_cuda_graphs_are_refused_with_accumulation(tmp_path, monkeypatch, graphing, loop):
    monkeypatch.setattr(torch, 'compile', lambda function, **_: function)
    with pytest.raises(SetupError, match='CUDA graphs.*accumulates'):
        build_runner(tiny_config(tmp_path, compile=graphing, **loop)).train()


def test_the_flag_keeps_the_configs_arguments_and_a_resumed_run_can_drop_it(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr(torch, 'compile', lambda function, **options: asked.append(options) or function)
    for name, written in dict(plain=False, graphs=dict(mode='reduce-overhead')).items():
        tiny_config(tmp_path / name, train_cfg__max_epochs=1, compile=written).dump(tmp_path / 'tiny.py')
        mmet.train(tmp_path / 'tiny.py', compile=True)
        assert asked[-1] == dict(written or {}, dynamic=False) and record(tmp_path / name)['compile']
    asked.clear()
    mmet.train(tmp_path / 'tiny.py', resume=True, compile=False)
    assert not asked and record(tmp_path / 'graphs')['compile'] is False


def test_a_forecast_counts_the_compiler_once_for_each_size_and_apart_from_the_steps(tmp_path, graphs):
    graphs.cost = AGES
    timings = rehearse(tiny_config(tmp_path, compile=graphs.options, custom_hooks=[]), 0.01)
    report = summarise(timings, 6)
    seconds = {name: hours * 3600 for name, hours in report['hours_by_part'].items()}
    assert graphs == [8] * 3 and 3 <= seconds.pop('compiling') / AGES < 3.5 and sum(seconds.values()) < AGES / 10
    assert 'leave it off' in format_report(report)
    with pytest.raises(SetupError, match='too short'):
        timings.epochs_within(2.9 * AGES)


def test_hours_pay_for_the_compiler_once(tmp_path, graphs, monkeypatch):
    graphs.cost, forecasts = AGES, []
    monkeypatch.setattr('mmet.api.hours._LONGEST', 0.01)
    monkeypatch.setattr('mmet.bench.timings.Timings.epochs_within', lambda timings, _: forecasts.append(timings) or 1)
    tiny_config(tmp_path / 'run', compile=graphs.options, custom_hooks=[]).dump(tmp_path / 'tiny.py')
    mmet.train(tmp_path / 'tiny.py', hours=10 * AGES / 3600)
    (timings,) = forecasts
    seconds = timings.seconds(timings.plan, timings.stages, timings.routine)
    assert len(graphs) == 3 and sum(seconds.values()) < AGES / 10
