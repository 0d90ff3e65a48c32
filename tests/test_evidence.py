"""The long comparison, on a few synthetic images."""

from dataclasses import replace

import pytest

from benchmarks.evidence import design, table
from benchmarks.evidence.rows import Result, Rows, Trial
from benchmarks.evidence.trials import run_trial
from tests.commands import make_folder


@pytest.mark.parametrize(('arm', 'scored_on'), [('stock', 'val'), ('timm', 'val'), ('et++', 'held_out')])
def test_each_kind_of_arm_spends_its_budget_and_scores_its_own_images(tmp_path, monkeypatch, arm, scored_on):
    if arm == 'timm':
        pytest.importorskip('timm.data.scheduled_sampler')
    monkeypatch.setitem(design.STUDIES, 'scenes', replace(design.STUDIES['scenes'], size=32))
    root = make_folder(tmp_path / 'data', train=96, val=3)
    result = run_trial(Trial('scenes', arm, scored_on, 4e-3, 0), 14, root, tmp_path)
    assert result.compute == pytest.approx(14, rel=0.2 if arm == 'timm' else 0.02)  # timm draws its sizes.
    assert result.top1 > 80
    assert result.scored_images == (6 if scored_on == 'val' else pytest.approx(0.2 * 192, abs=12))


def test_rows_come_back_and_a_shared_core_gives_no_time(tmp_path):
    rows = Rows(tmp_path / 'rows.csv')
    for arm, seed, top1, seconds, share in [
        ('baseline', 0, 80, 600, 1),
        ('et++', 0, 81, 400, 1),
        ('et++', 1, 83, 9, 0.5),
    ]:
        rows.add(Trial('scenes', arm, 'val', 0.004, seed), Result(top1, 1600, 48, seconds, share, 'A CPU, "fast"'))
    again = Rows(tmp_path / 'rows.csv')
    assert again == rows
    text = table.format_study('scenes', again)
    assert 'on 1,600 images is 1.0 points' in text and '| 2 | 82.0 ± 1.4 | 400 | 1.50× |' in text


def test_a_short_stock_run_gives_an_estimate_until_there_is_a_whole_one(tmp_path):
    rows = Rows(tmp_path / 'rows.csv')

    def speed_ups_after(arm, scored_on, seconds, share=1):
        rows.add(Trial('tiny', arm, scored_on, 0.004, 0), Result(60, 1000, 10, seconds, share, 'A CPU'))
        return [line.split('|')[-2].strip() for line in table.format_study('tiny', rows).splitlines() if '×' in line]

    speed_ups_after('baseline', 'val', 1000)
    speed_ups_after('baseline', 'held_out', 100)
    assert speed_ups_after('et++', 'val', 500) == ['', '']
    assert speed_ups_after('stock', 'held_out', 200, share=0.75) == ['≈1.50×', '≈3.00×']
    assert speed_ups_after('stock', 'val', 1400) == ['1.00×', '1.40×', '2.80×']
