"""From a warning on the screen, through its advice, to a model that is used as it was trained."""

import io
import json
import re

import numpy as np
import pytest
from PIL import Image

import mmet
from mmet.cli import main
from mmet.curriculum import SampleStage, use_stage
from mmet.inference import export_onnx
from tests.commands import REPO
from tests.engine.checks.looks import CUSTOM, advice, build, write

NO_WORKERS = {f'{split}_dataloader.num_workers': 0 for split in ('train', 'val')}


def stripes(rng, label, side=64):
    across = np.tile((np.arange(side) + rng.integers(12)) % 12 < rng.integers(4, 7), (side, 1))
    return (across if label else across.T) & (rng.random((side, side)) < 0.95)


def in_alpha(rng, label, side=64):
    return np.dstack([np.zeros((side, side, 3), np.uint8), 255 * stripes(rng, label, side).astype(np.uint8)])


def train(root, work_dir, options, epochs):
    return mmet.train(
        CUSTOM, data_root=root, work_dir=work_dir, epochs=epochs, batch_size=8, seed=0, cfg_options=NO_WORKERS | options
    )


@pytest.mark.parametrize(
    'draw, words, shown',
    [
        (in_alpha, 'over white', lambda image: 255 - image[..., 3]),
        (lambda rng, label: stripes(rng, label).astype(np.uint8), 'levels 0 to 1', lambda image: 255 * image),
    ],
)
def test_the_advice_gives_a_model_that_predicts_and_exports(tmp_path, monkeypatch, draw, words, shown):
    onnxruntime = pytest.importorskip('onnxruntime')
    root, screen = write(tmp_path / 'data', draw), io.StringIO()
    screen.isatty = lambda: True
    with monkeypatch.context() as patch:
        patch.setenv('TERM', 'xterm')
        patch.setenv('NO_COLOR', '1')
        patch.setattr('sys.stdout', screen)
        train(root, tmp_path / 'first', {}, 1)
    assert 'samples.png' in screen.getvalue()
    options = advice(re.search(r'Warning: (.*load nearly blank.*)', screen.getvalue())[1])
    assert train(root, tmp_path / 'run', options, 5).metrics['accuracy/top1'] == 100
    rows = mmet.predict(tmp_path / 'run', root / 'val', workers=0)
    assert [row['class'] for row in rows] == ['a'] * 6 + ['b'] * 6

    export_onnx(tmp_path / 'run', tmp_path / 'model.onnx')
    session = onnxruntime.InferenceSession(tmp_path / 'model.onnx')
    assert words in json.loads(session.get_modelmeta().custom_metadata_map['resize'])['rule']
    grey = shown(np.asarray(Image.open(rows[0]['path'])))
    monkeypatch.chdir(tmp_path)
    page = (REPO / 'docs/predict.md').read_text()
    example = next(code for code in re.findall(r'```python\n(.*?)```', page, re.S) if 'InferenceSession' in code)
    Image.fromarray(grey.astype(np.uint16) * 256 + 128).save('one.jpg', 'PNG')  # The example on 16 bits, too.
    exec(example, names := {})
    assert names['scores'][0][0] == pytest.approx(rows[0]['score'], abs=1e-3)


def test_a_packs_small_copies_do_not_undo_it(tmp_path):
    root = write(tmp_path / 'data', lambda rng, label: in_alpha(rng, label, 400), counts=(2, 1))
    assert main(['pack', str(root), str(tmp_path / 'pack'), '--workers', '1']) == 0
    for alpha, has_picture in (('drop', False), ('white', True)):
        dataset = build(tmp_path / 'pack', tmp_path / alpha, {'image_options.alpha': alpha}).train_dataloader.dataset
        with use_stage(SampleStage(48, 112)):
            assert dataset.pipeline.transforms[0](dataset.get_data_info(0))['img'].any() == has_picture
