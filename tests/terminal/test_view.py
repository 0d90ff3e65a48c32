import io
import re
import shlex
import warnings

import pytest
from mmengine.hooks import Hook
from mmpretrain.registry import HOOKS

from mmet.cli import main
from tests.engine.tiny import tiny_config

NOISE = ['System environment', 'Config:', 'paramwise_options', 'Hooks will be', 'is on its way out']


@HOOKS.register_module(force=True)
class Grumbler(Hook):
    def __init__(self, interrupt=False):
        self.interrupt = interrupt

    def after_train_epoch(self, runner):
        warnings.warn('This is on its way out.', FutureWarning, stacklevel=1)
        warnings.warn('A [red]Python warning.', stacklevel=1)
        runner.logger.warning('A logged warning.')
        if self.interrupt:
            raise KeyboardInterrupt


@pytest.fixture
def screen(tmp_path, monkeypatch):
    """Trains, and returns the exit status and what was printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr('mmet.terminal.view._REDRAW_SECONDS', 0)
    for name, value in dict(TERM='xterm', COLUMNS='80', NO_COLOR='1').items():
        monkeypatch.setenv(name, value)

    def run(*flags, terminal=True, interrupt=False, **options):
        classes = dict(classes=['n01', 'n02', 'evil\x1b[2J'], class_words=['tench, Tinca tinca', 'goldfish', ''])
        tiny_config(
            "it's a run",
            custom_hooks=[dict(type='Grumbler', interrupt=interrupt)],
            optim_wrapper__optimizer__weight_decay=0.01,
            optim_wrapper__paramwise_cfg=dict(bias_decay_mult=0.0),
            train_dataloader__dataset__metainfo=classes,
            **options,
        ).dump('tiny.py')
        out = io.StringIO()
        out.isatty = lambda: terminal
        with monkeypatch.context() as patch, warnings.catch_warnings():
            warnings.simplefilter('always')
            patch.setattr('sys.stdout', out)
            return main(['train', 'tiny.py', '--epochs', '1', *flags]), out.getvalue()

    return run


def test_a_terminal_shows_the_run_and_the_log_file_has_the_rest(screen, tmp_path):
    status, text = screen()
    log = next(tmp_path.glob('*/*/*.log')).read_text()
    assert status == 0 and all(noise in log and noise not in text for noise in [*NOISE, 'Epoch(train)'])
    assert '48 training and 12 validation images in 3 classes (n01 tench, n02 goldfish, evil\\x1b[2J).' in text
    assert 'The plan' in text and 'A [red]Python warning.' in text and 'A logged warning.' in text
    assert set(re.findall(r'size (\d+)  loss \d\.\d+  [\d,]+ images/s  ETA \d:\d\d:\d\d', text)) == {'8', '16', '24'}
    assert re.search(r'Score: +accuracy/top1 \d', text)
    assert (tmp_path / shlex.split(re.search('Checkpoint: (.*)', text)[1])[0]).is_file()
    assert shlex.split(re.search('Next: (.*)', text)[1])[:3] == ['mmet', 'predict', "it's a run"]


def test_advice_on_workers_shows_once(screen, tmp_path, monkeypatch):
    monkeypatch.setattr('mmet.cores_and_ranks.cores_of_rank', lambda: 1)
    _, text = screen(train_dataloader__num_workers=2, val_dataloader__num_workers=2)
    log = next(tmp_path.glob('*/*/*.log')).read_text()
    assert (text.count('num_workers is 1'), log.count('num_workers is 1')) == (1, 2)


def test_a_stock_loop_gets_the_bar_too(screen):
    _, text = screen(train_cfg=dict(_delete_=True, by_epoch=True, max_epochs=4))
    assert 'The plan: 1 epoch(s), 6 iterations' in text
    assert re.search(r'100%  size 24  loss \d\.\d+  [\d,]+ images/s  ETA', text)


def test_a_pipe_gets_mmengines_lines(screen):
    _, text = screen(terminal=False)
    assert re.search(r'mmengine - .*INFO.* - Epoch\(train\) +\[1\]\[\d+/\d+\].* loss: ', text)
    assert 'Epoch(val)' in text and 'images/s' not in text and not any(noise in text for noise in NOISE)


@pytest.mark.parametrize('terminal', [False, True])
def test_verbose_prints_everything(screen, terminal):
    _, text = screen('--verbose', terminal=terminal)
    assert all(noise in text for noise in NOISE)


def test_ctrl_c_gives_the_cursor_back_and_says_how_to_go_on(screen, capsys):
    status, text = screen(interrupt=True)
    assert status == 130 and '--resume' in capsys.readouterr().err
    assert text.rindex('\x1b[?25h') > text.rindex('\x1b[?25l')
