"""The installer's choices. pip is replaced by a recorder, so nothing is fetched, built or installed."""

import zipfile
from pathlib import Path

import pytest

from tools import install_mmcv
from tools.install_mmcv import Target

TARGET = Target('2.9.0+cu128', 'cpu')
WHEEL = 'mmcv-2.1.0-cp311-cp311-linux_x86_64.whl'


@pytest.fixture
def pip_calls(monkeypatch):
    """An environment with mmcv-lite, in which a wheel works if it holds the word "good"."""
    calls = []

    def pip(*arguments, env=None):
        calls.append(list(map(str, arguments)))
        if '--find-links' in arguments:
            write_wheel(arguments[arguments.index('--dest') + 1], arguments[arguments.index('--find-links') + 1])
        return arguments[0] == 'install'

    def find_fault(target, wheel=None):
        return None if wheel and wheel.read_text() == 'good' else 'undefined symbol'

    monkeypatch.setattr(install_mmcv, 'pip', pip)
    monkeypatch.setattr(install_mmcv, 'find_fault', find_fault)
    monkeypatch.setattr(install_mmcv, 'find_target', lambda: TARGET)
    monkeypatch.setattr(install_mmcv, 'installed_version', {'mmcv-lite': '2.1.0'}.get)
    monkeypatch.delenv('MMCV_FIND_LINKS', raising=False)
    return calls


def write_wheel(folder, content):
    Path(folder).mkdir(parents=True, exist_ok=True)
    (Path(folder) / WHEEL).write_text(content)


def run(cache, *flags):
    return install_mmcv.main(['--cache-dir', str(cache), *flags])


def test_a_working_mmcv_is_left_alone(tmp_path, pip_calls, monkeypatch):
    monkeypatch.setattr(install_mmcv, 'find_fault', lambda target: None)
    assert (run(tmp_path), pip_calls) == (0, [])


def test_a_prebuilt_wheel_is_cached_and_then_reused(tmp_path, pip_calls):
    assert run(tmp_path, '--find-links', 'good') == run(tmp_path) == 0
    assert [call[0] for call in pip_calls] == ['download', 'install', 'install']
    assert list((tmp_path / TARGET.key).iterdir()) == [Path(pip_calls[-1][-1])]


def test_unfit_wheels_and_a_failed_build_change_nothing(tmp_path, pip_calls, capsys):
    write_wheel(tmp_path / TARGET.key, 'stale')
    write_wheel(tmp_path / Target('2.1.0', 'cpu').key, 'good')
    assert run(tmp_path, '--find-links', 'for another torch') == 1
    assert [call[0] for call in pip_calls] == ['download', 'download']
    assert 'could not fetch the source' in capsys.readouterr().err


def test_the_onedl_fork_is_not_overwritten(tmp_path, pip_calls, monkeypatch, capsys):
    monkeypatch.setattr(install_mmcv, 'installed_version', {'onedl-mmcv': '2.3.0'}.get)
    assert (run(tmp_path), pip_calls) == (1, [])
    assert 'onedl-mmcv' in capsys.readouterr().err


def test_a_cuda_build_is_keyed_by_its_architectures(monkeypatch):
    monkeypatch.setenv('FORCE_CUDA', '1')
    monkeypatch.setenv('TORCH_CUDA_ARCH_LIST', '9.0;8.0')
    target = install_mmcv.find_target()
    assert target.device == 'cuda'
    assert target.key.endswith('_8.0_9.0')


def test_the_probe_tries_the_wheel_and_not_the_installed_mmcv(tmp_path, toolboxes):
    with zipfile.ZipFile(tmp_path / WHEEL, 'w') as wheel:
        wheel.writestr('mmcv/__init__.py', 'raise ImportError("undefined symbol")')
    assert install_mmcv.find_fault(TARGET, tmp_path / WHEEL) == 'ImportError: undefined symbol'
    assert install_mmcv.find_fault(TARGET) is None
