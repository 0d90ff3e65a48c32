import json
from pathlib import Path

import pytest
import torch

from mmet.curriculum import make_curriculum, make_plan
from mmet.engine.hooks.progress import StepTime, seconds_left
from tests.engine.tiny import log_of, progress_before_each, recorded, train


def test_the_visualiser_gets_the_curriculum(run):
    lines = (Path(run.log_dir) / 'vis_data' / 'scalars.json').read_text().splitlines()
    logged = [record for record in map(json.loads, lines) if 'loss' in record]
    progress = progress_before_each(recorded(run).steps)
    assert [record['size'] for record in logged] == [step['size'] for step in recorded(run).steps]
    assert [record['magnitude'] for record in logged] == pytest.approx(9 * progress[:-1])
    assert [record['budget_spent'] for record in logged] == pytest.approx([*progress[1:-1], 1])
    assert all(record['images_per_sec'] > 0 and record['eta_hours'] >= 0 for record in logged)


def test_the_eta_weighs_steps_by_their_cost():
    plan = make_plan(make_curriculum('et++'), 200, 1_281_167, 4096)
    seconds_a_pass = 1_281_167 / 4096  # At one second for a full-size step.
    assert seconds_left(plan, 1, [StepTime((96 / 224) ** 2, 0, 4096)]) == pytest.approx(200 * seconds_a_pass, 1e-4)
    assert seconds_left(plan, 1, [StepTime(1, 1, 4096)]) == pytest.approx(454.6 * seconds_a_pass, 1e-3)


def test_the_eta_leaves_out_the_steps_that_infobatch_will_skip():
    plan = make_plan(make_curriculum('baseline'), 10, 100, 1)
    assert seconds_left(plan, 100, [StepTime(1, 0, 1)], skipped=0.25, until=0.9) == 0.75 * 800 + 100


def test_a_starved_stage_is_reported_once_with_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr('mmet.engine.hooks.progress._WINDOW', 20)
    monkeypatch.setattr('mmet.engine.hooks.progress._STARVED', 0)
    monkeypatch.setattr('mmet.engine.loop.train_loop.cores_of_rank', lambda: 3 + torch.get_num_threads())
    log = log_of(train(tmp_path))
    assert log.count('size 8 is starved of data') == 1 and 'size 24 is starved' not in log
    assert 'num_workers=3' in log
