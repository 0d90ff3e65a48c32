import pytest
import torch

from mmet.api import train
from mmet.errors import CheckpointError, SetupError
from tests.api.runs import logged, record, stop_at
from tests.engine.tiny import Interrupted, assert_same_checkpoint, load


@pytest.mark.parametrize('stock', [False, True])
def test_an_extension_has_its_own_schedule_and_keeps_the_run(config, tmp_path, stock):
    path, run = config(stock), tmp_path / 'run'
    train(path, epochs=1, lr=0.02)
    before = {file: file.read_bytes() for file in run.iterdir() if file.is_file()}
    train(path, epochs=1, lr=0.02, extend=2)  # The run's command, with --extend added.
    rates = logged(run / 'extend_1', 'lr')
    assert len(rates) == 12 and max(rates) == pytest.approx(0.002, rel=0.03) and rates[-1] < 1e-4 < rates[0] < 1e-3
    assert stock or set(logged(run / 'extend_1', 'size')) == {24}
    train(path, extend=1, lr=1e-12)
    assert max(logged(run / 'extend_2', 'lr')) <= 1e-12
    torch.testing.assert_close(
        *(load(run / name)['state_dict'] for name in ('extend_1/epoch_2.pth', 'extend_2/epoch_1.pth'))
    )
    assert before == {file: file.read_bytes() for file in run.iterdir() if file.is_file()}


def test_an_extension_starts_from_the_trained_weights_not_their_average(config, tmp_path):
    path = config(custom_hooks=[dict(type='EMAHook', momentum=1e-3)])
    train(path, epochs=1)
    train(path, extend=1, lr=1e-12)
    old, new = (load(tmp_path / 'run' / name)['ema_state_dict'] for name in ('epoch_1.pth', 'extend_1/epoch_1.pth'))
    torch.testing.assert_close(old['module.head.fc.weight'], new['module.head.fc.weight'])


def test_an_extension_resumes_bit_for_bit_and_only_once(config, tmp_path):
    path = config()
    for name in ('whole', 'run'):
        train(path, epochs=1, work_dir=tmp_path / name)
    train(path, extend=2, work_dir=tmp_path / 'whole')
    with pytest.raises(Interrupted):
        train(path, extend=2, cfg_options=stop_at(8))
    with pytest.raises(CheckpointError, match='extend_1 is unfinished'):
        train(path, extend=3)
    train(path, resume=True)
    assert_same_checkpoint(*(tmp_path / name / 'extend_1/epoch_2.pth' for name in ('whole', 'run')))
    train(path, extend=2, resume=True)
    assert record(tmp_path / 'run/extend_1')['finished'] and not (tmp_path / 'run/extend_2').exists()


def test_only_a_finished_run_of_this_model_is_extended(config, tmp_path):
    path = config()
    with pytest.raises(CheckpointError, match='holds no checkpoint'):
        train(path, extend=1)
    with pytest.raises(Interrupted):
        train(path, epochs=2, cfg_options=stop_at(32))
    with pytest.raises(CheckpointError, match=r'stopped at \d\d% .*--resume'):
        train(path, extend=1)
    train(path, resume=True)
    (tmp_path / 'run/run.json').unlink()  # As in a run from before there was one.
    with pytest.raises(SetupError, match='--pretrained was not given'):
        train(path, extend=1, pretrained=tmp_path / 'run')
    with pytest.raises(CheckpointError, match='size mismatch for head.fc.weight'):
        train(path, extend=1, cfg_options={'model.head.num_classes': 4})
    train(path, extend=0.5)
    assert [folder.name for folder in (tmp_path / 'run').glob('extend_*')] == ['extend_1']
