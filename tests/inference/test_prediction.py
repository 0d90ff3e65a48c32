import csv
import io
import json
import os
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

from mmet.cli import main
from mmet.errors import CheckpointError, SetupError
from mmet.inference import predict
from tests.inference.runs import GREY, MEAN, STD, samples_of_test, save_untrained, write_config

CLASSES = ['green', 'red']


def assert_scores(rows, samples):
    wanted = {
        (path, name): score for path in samples for name, score in zip(CLASSES, samples[path]['pred_score'].tolist())
    }
    assert {(row['path'], row['class']): row['score'] for row in rows} == pytest.approx(wanted, abs=1e-6)


def test_the_scores_are_those_of_mmet_test_with_and_without_ema(run, data, tmp_path):
    last = run / 'epoch_2.pth'
    average, trained = (predict(last, data / 'val', top=5, no_ema=flag, workers=0) for flag in (False, True))
    assert_scores(average, samples_of_test(tmp_path, last))
    assert_scores(trained, samples_of_test(tmp_path, run / 'mine.py', '--no-ema', last))
    assert abs(average[0]['score'] - trained[0]['score']) > 1e-3
    assert all(first['score'] >= second['score'] for first, second in zip(average[::2], average[1::2]))

    state = torch.get_rng_state()
    rows = predict(run, [data / 'val/green'], data / 'val/red', top=2, batch_size=2, workers=2)
    assert torch.equal(state, torch.get_rng_state())
    assert_scores(rows, samples_of_test(tmp_path, run))


@pytest.mark.parametrize('options', [GREY, dict(steps=[dict(type='Resize', scale=(16, 48))])], ids=['grey', 'tall'])
def test_other_inputs_score_as_in_mmet_test(options, data, tmp_path):
    save_untrained(tmp_path / 'model.pth', **options)
    samples = samples_of_test(tmp_path, write_config(tmp_path / 'c.py', data, **options), tmp_path / 'model.pth')
    assert_scores(predict(tmp_path / 'model.pth', data / 'val', top=2), samples)


def test_a_cifar_model_gets_rgb_images_of_its_size(tmp_path):
    dataset = dict(_delete_=True, type='CIFAR10', pipeline=[dict(type='PackInputs')])
    model = save_untrained(tmp_path / 'model.pth', val_dataloader__dataset=dataset, data_preprocessor__to_rgb=False)
    Image.new('RGB', (70, 50), (200, 90, 10)).save(tmp_path / 'a.png')
    pixel = (torch.tensor([200, 90, 10]) - torch.tensor(MEAN)) / torch.tensor(STD)
    wanted = model(pixel.view(1, 3, 1, 1).expand(1, 3, 32, 32)).softmax(1).max().item()
    assert predict(tmp_path / 'model.pth', tmp_path / 'a.png')[0]['score'] == pytest.approx(wanted, abs=1e-6)


def test_images_of_several_shapes_keep_their_order(tmp_path):
    save_untrained(tmp_path / 'model.pth', steps=[])
    rng, paths = np.random.RandomState(0), [str(tmp_path / f'{number}.png') for number in range(4)]
    for path, side in zip(paths, (20, 40, 20, 40)):
        Image.fromarray(rng.randint(0, 255, (side, 30, 3)).astype(np.uint8)).save(path)
    together, alone = (predict(tmp_path / 'model.pth', paths, batch_size=size, workers=0) for size in (4, 1))
    assert [row['path'] for row in together] == paths
    assert [row['score'] for row in together] == pytest.approx([row['score'] for row in alone], abs=1e-6)


@pytest.mark.parametrize(('threshold', 'rows_each'), [(0.0, 3), (1.0, 1)])
def test_a_multi_label_head_gives_the_classes_that_it_accepts(threshold, rows_each, data, tmp_path):
    head = dict(model__head__type='MultiLabelLinearClsHead', model__head__thr=threshold)
    save_untrained(tmp_path / 'model.pth', list('abc'), **head)
    rows = predict(tmp_path / 'model.pth', data / 'val/red/0.jpg')
    assert len(rows) == rows_each and not rows[0]['error']
    assert {row['class'] for row in rows} == ({'a', 'b', 'c'} if rows_each == 3 else {None})


@pytest.mark.parametrize('loader', ['LoadImage', 'LoadImageFromFile'])
def test_odd_names_stay_text_and_unreadable_files_get_a_row(loader, data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_untrained('model.pth', ('=1+1', '@home'), ('+a, b', '-c'), load=dict(type=loader))
    os.makedirs('=photos/s3:')
    names = ['a,"b".JPG', 'line\rbreak\n.jpg', os.fsdecode(b'latin\xe9.jpg'), 's3:/x.jpg', '猫 [red].jpg']
    for name in [*names, '._hidden.jpg', 'notes.txt']:
        shutil.copy(data / 'val/red/0.jpg', f'=photos/{name}')
    (tmp_path / '=photos/empty.jpg').touch()
    (tmp_path / '=photos/text.png').write_text('<html>')
    os.mkfifo('=photos/pipe.jpg')
    paths = ['=photos', '=photos/s3://x.jpg', 'gone.jpg']
    assert main(['predict', 'model.pth', *paths, '--out', 'new/rows.jsonl']) == 0
    assert '4 could not be read' in capsys.readouterr().err
    rows = [json.loads(line) for line in (tmp_path / 'new/rows.jsonl').read_text().splitlines()]
    assert rows == predict('model.pth', paths, out='rows.csv', quiet=True)
    good = [row for row in rows if not row['error']]
    assert [row['path'] for row in good] == [*(f'=photos/{name}' for name in sorted(names)), paths[1]]
    assert all(row['path'] in row['error'] and row['score'] is None for row in rows if row not in good)

    text = (tmp_path / 'rows.csv').read_bytes().decode()
    header, *lines = csv.reader(io.StringIO(text, newline=''))
    assert header == ['path', 'class', 'score', 'words', 'error'] and len(lines) == len(rows)
    assert not any(cell.startswith(tuple('=+-@')) for line in lines for cell in line)
    assert lines[0][:2] == [f"'{rows[0]['path']}", f"'{rows[0]['class']}"] and float(lines[0][2]) == rows[0]['score']
    assert main(['predict', 'model.pth', *paths]) == 0
    assert capsys.readouterr().out == text


@pytest.mark.parametrize(
    ('options', 'error', 'message'),
    [
        (dict(top=0), SetupError, '--top'),
        (dict(batch_size=1.5), SetupError, '--batch-size'),
        (dict(out='rows.xlsx'), SetupError, '.csv or .jsonl'),
        (dict(out=f'{__file__}/rows.csv'), SetupError, 'not a folder'),
        (dict(device='abacus'), SetupError, '--device'),
        (dict(paths='gone'), SetupError, 'gone does not exist'),
        (dict(paths=os.path.dirname(__file__)), SetupError, 'no images'),
        (dict(checkpoint='gone'), CheckpointError, 'gone does not exist'),
    ],
)
def test_a_mistake_raises_our_error(options, error, message, run, data):
    with pytest.raises(error, match=message):
        predict(**{'checkpoint': run, 'paths': data / 'val', **options})


def test_images_in_memory_get_the_scores_of_their_files(run, tmp_path):
    pixels = np.random.RandomState(0).randint(256, size=(40, 50, 3), dtype=np.uint8)
    pixels[..., 0] //= 4
    Image.fromarray(pixels).save(tmp_path / 'a.png')
    exif = Image.Exif()
    exif[0x0112] = 8
    Image.fromarray(np.rot90(pixels, -1)).save(tmp_path / 'turned.png', exif=exif)
    forms = [Image.open(tmp_path / 'turned.png'), pixels, pixels / 255, torch.from_numpy(pixels).permute(2, 0, 1)]
    file, *rows, reverse = predict(
        run, tmp_path / 'a.png', forms, np.stack([pixels] * 2), pixels[..., ::-1], quiet=True
    )
    assert [row['path'] for row in rows] == [f'<image {place}>' for place in range(1, 7)]
    assert [row['score'] for row in rows] == pytest.approx([file['score']] * 6, abs=1e-6)
    assert reverse['score'] != pytest.approx(file['score'], abs=1e-4)
    for bad, cause in [(pixels - 128.0, 'floats from 0 to 1'), (np.zeros(5), r'shape \(5,\)'), (3, 'type int')]:
        with pytest.raises(SetupError, match=cause):
            predict(run, bad, quiet=True)
