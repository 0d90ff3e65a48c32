"""What needs no work answers without the seconds that torch takes to import."""

import subprocess
import sys
from pathlib import Path

import pytest

from mmet.cli.main import COMMANDS
from mmet.version import __version__
from tests.commands import run

SCRIPT = Path(sys.executable).with_name('mmet')


def imported(*command):
    done = run(sys.executable, '-X', 'importtime', *command, check=False)
    return done, {line.rpartition('|')[2].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize(
    ('words', 'status', 'answer'),
    [
        ('--help', 0, 'Train a model'),
        ('--version', 0, __version__),
        ('trian', 2, 'invalid choice'),
        ('train et++/swin_t.py --cfg-options a=1 --epohcs 3', 2, 'unrecognized arguments: --epohcs'),
        *((f'{command} --help', 0, f'usage: mmet {command}') for command in COMMANDS),
    ],
)
def test_help_and_mistyped_flags_do_not_import_torch(words, status, answer):
    done, modules = imported('-m', 'mmet', *words.split())
    assert done.returncode == status and answer in done.stdout + done.stderr
    assert 'mmet.cli.main' in modules and 'torch' not in modules


@pytest.mark.skipif(not SCRIPT.is_file(), reason='mmet is not installed')
def test_nor_does_the_installed_command():
    done, modules = imported(SCRIPT, '--help')
    assert done.returncode == 0 and 'mmet.cli.main' in modules and 'torch' not in modules


def test_any_other_import_registers_everything():
    """Even in a program that is given the word `mmet`."""
    check = 'import mmet, mmengine; assert mmengine.LOOPS.get("CurriculumTrainLoop") and mmet.engine.loop.train_loop'
    subprocess.run([sys.executable, '-c', check, 'mmet'], check=True)
