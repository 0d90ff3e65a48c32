import csv
import json

import pytest
from PIL import Image

from mmet.analysis.runs import name_runs, read_run
from mmet.cli import main
from mmet.errors import SetupError


def record(step, accuracy, size=224, **changes):
    metrics = {'accuracy/top5': 99.0, 'accuracy/top1': accuracy}
    fields = dict(format_version=1, epoch=step, step=step, size=size, compute=step / 2, wall_time=100.0 * step)
    return json.dumps({**fields, 'metrics': metrics, **changes})


def write_history(work_dir, *lines):
    work_dir.mkdir(parents=True, exist_ok=True)
    (work_dir / 'history.jsonl').write_text(''.join(f'{line}\n' for line in lines))
    return work_dir


def write_log(work_dir, launch, *lines):
    (work_dir / launch).mkdir(parents=True)
    text = ''.join(f'2024/03/{time} - mmengine - INFO - {message}\n' for time, message in lines)
    (work_dir / launch / f'{launch}.log').write_text(text)


def stock_epoch(day, minute, epoch, accuracy):
    return [
        (f'{day} 10:{minute:02}:00', f'Epoch(train)  [{epoch}][ 50/100]  lr: 1e-3  eta: 0:10:00  loss: 1.5'),
        (f'{day} 10:{minute:02}:20', f'Epoch(val)  [{epoch}][10/10]    eta: 0:00:00  time: 0.1  memory: 90'),
        (f'{day} 10:{minute:02}:30', f'Epoch(val) [{epoch}][10/10]    accuracy/top1: {accuracy}  time: 0.1'),
    ]


def test_report_gives_each_runs_cost_to_reach_the_reference(tmp_path, capsys):
    baseline = write_history(tmp_path / 'baseline/swin', record(2, 50.0), record(4, 72.0), record(6, 70.0))
    ours = write_history(tmp_path / 'et++/swin', record(1, 40.0, 96), record(2, 70.5, 160), record(4, 71.0))
    weak = write_history(tmp_path / 'weak/swin', record(1, 10.0))
    assert main(['report', str(baseline), str(ours), str(weak), '--out', str(tmp_path / 'out')]) == 0

    rows = [line.split() for line in capsys.readouterr().out.splitlines()[2:5]]
    assert rows == [
        ['baseline/swin', '70.00', '72.00', '0:10:00', '3.00', '0:06:40', '2.00'],
        ['et++/swin', '71.00', '71.00', '0:06:40', '2.00', '0:03:20', '1.00'],
        ['weak/swin', '10.00', '10.00', '0:01:40', '0.50', '-', '-'],
    ]
    runs = json.loads((tmp_path / 'out/report.json').read_text())['runs']
    assert [point['size'] for point in runs[1]['points']] == [96, 160, 224]
    table = list(csv.DictReader((tmp_path / 'out/report.csv').read_text().splitlines()))
    assert [float(row['accuracy']) for row in table] == [50, 72, 70, 40, 70.5, 71, 10]
    assert Image.open(tmp_path / 'out/report.png').width == 1200


def test_odd_names_stay_text(tmp_path, capsys):
    names = ['_hidden', r'$\oops{$ [bold]', '=1+1, "é"', 'two\nlines']
    work_dirs = [str(write_history(tmp_path / name, record(1, 50.0))) for name in names]
    assert main(['report', *work_dirs, '--title', r'$\no$', '--out', str(tmp_path / 'out')]) == 0

    shown = [*names[:3], r'two\nlines']
    output = capsys.readouterr().out
    assert all(name in output for name in shown)
    assert [run['name'] for run in json.loads((tmp_path / 'out/report.json').read_text())['runs']] == shown
    table = csv.DictReader((tmp_path / 'out/report.csv').read_text(encoding='utf-8').splitlines())
    assert [row['run'] for row in table][2] == '\'=1+1, "é"'


def test_names_are_as_short_as_tells_runs_apart():
    assert name_runs(['a/x', 'a/y/']) == ['x', 'y']
    assert name_runs(['w/a/x', 'w/b/x', 'w/a/x']) == ['a/x', 'b/x', 'a/x']


def test_history_survives_a_repeated_step_a_torn_line_and_windows_line_ends(tmp_path):
    lines = [record(1, 10.0), record(2, 20.0), record(3, 30.0), '', record(2, 25.0), record(3, 35.0)[:40]]
    (tmp_path / 'history.jsonl').write_bytes('\r\n'.join(lines).encode('utf-8-sig'))
    assert [point.accuracy for point in read_run(tmp_path).points] == [10.0, 25.0]


@pytest.mark.parametrize(
    'lines, metric, message',
    [
        ([], None, 'holds no validation'),
        (['{"oops', record(2, 1.0)], None, 'line 1'),
        ([record(1, 1.0, format_version=2)], None, 'format version 2'),
        ([record(1, 1.0)], 'f1', 'accuracy/top5, accuracy/top1'),
        ([record(1, float('nan'))], None, 'finite'),
    ],
)
def test_bad_histories_are_refused_with_the_cause(tmp_path, lines, metric, message):
    with pytest.raises(SetupError, match=message):
        read_run(write_history(tmp_path, *lines), metric=metric)


def test_stock_logs_count_neither_downtime_nor_lost_work_nor_abandoned_launches(tmp_path):
    begin = 'Checkpoints will be saved to here.'
    write_log(tmp_path, '20240301_100000', ('01 10:00:00', begin), *stock_epoch('01', 1, 9, 99.0))
    write_log(
        tmp_path,
        '20240302_095000',
        ('02 09:50:00', 'Config:'),
        ('02 10:00:00', begin),
        *stock_epoch('02', 1, 1, 10.0),
        *stock_epoch('02', 3, 2, 20.0),
    )
    write_log(
        tmp_path,
        '20240303_095900',
        ('03 09:59:00', 'resumed epoch: 1, iter: 100'),
        ('03 10:00:00', begin),
        *stock_epoch('03', 2, 2, 21.0),
    )
    write_log(tmp_path, '20240304_100000', ('04 10:00:00', 'Epoch(test) [10/10]    accuracy/top1: 21.0'))
    points = [(point.compute, point.wall_time, point.accuracy) for point in read_run(tmp_path).points]
    assert points == [(1, 90, 10.0), (2, 90 + 150, 21.0)]
