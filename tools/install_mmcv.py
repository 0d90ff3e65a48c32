"""Install a compiled mmcv that matches the installed torch, for MMDetection and MMSegmentation.

The wheel comes from the cache, else from ``--find-links``, else from a build of the source release. It is
tried out before the environment changes, so a failed build costs nothing but time.

mmcv and mmcv-lite are the same Python files, with and without one compiled module. mmcv goes over an
mmcv-lite of the same version, and both stay listed: pip then has no reason to put mmcv-lite back.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

VERSION = '2.1.0'  # The last release that mmdet 3.3 and mmsegmentation 1.2 accept.

# Two boxes that overlap, of which NMS keeps one. It runs in a new process: a mismatched build can crash.
PROBE = """
import sys, torch, mmcv
from mmcv.ops import get_compiling_cuda_version, nms
if sys.argv[1] == 'cuda' and get_compiling_cuda_version() == 'not available':
    sys.exit('it was built without CUDA')
device = 'cuda' if sys.argv[1] == 'cuda' and torch.cuda.is_available() else 'cpu'
boxes = torch.tensor([[0., 0., 9., 9.], [1., 1., 9., 9.]], device=device)
if nms(boxes, torch.tensor([.9, .8], device=device), .5)[1].tolist() != [0]:
    sys.exit('its NMS gives a wrong result')
if tuple(map(int, mmcv.__version__.split('.')[:2])) >= (2, 2) and sys.argv[2] == 'openmmlab':
    sys.exit('mmdet and mmsegmentation refuse version ' + mmcv.__version__)
"""

# These define helpers under the same names as other files do, or would leak macros or a namespace into them.
COMPILED_ALONE = {
    'contour_expand.cpp',
    'pybind.cpp',
    'cpu/bezier_align.cpp',
    'cpu/psamask.cpp',
    'cpu/roi_align_rotated.cpp',
    'cpu/rotated_feature_align.cpp',
}


class InstallError(Exception):
    """A step that failed, with what to do about it."""


@dataclass(frozen=True)
class Target:
    """All that a compiled mmcv depends on.

    Args:
        torch: The version of torch.
        accelerator: ``'cpu'``, or the CUDA or ROCm version with the GPU architectures.
    """

    torch: str
    accelerator: str

    @property
    def device(self) -> str:
        return 'cpu' if self.accelerator == 'cpu' else 'cuda'

    @property
    def key(self) -> str:
        parts = (f'mmcv{VERSION}', f'torch{self.torch}', sys.implementation.cache_tag)
        return '-'.join((*parts, sysconfig.get_platform(), self.accelerator))


def find_target() -> Target:
    """Choose between a CPU and a GPU build, as mmcv's own setup will."""
    try:
        import torch
    except ImportError as error:
        raise InstallError(f'torch does not import ({error}). Install mmet first.') from error

    if not (torch.cuda.is_available() or os.getenv('FORCE_CUDA') == '1'):
        return Target(torch.__version__, 'cpu')
    architectures = os.getenv('TORCH_CUDA_ARCH_LIST', '').replace(';', ' ').split() or {
        '{}.{}'.format(*torch.cuda.get_device_capability(index)) for index in range(torch.cuda.device_count())
    }
    if not architectures:
        raise InstallError('FORCE_CUDA=1 with no GPU in sight needs TORCH_CUDA_ARCH_LIST, such as "8.0;9.0".')
    toolkit = f'rocm{torch.version.hip}' if torch.version.hip else f'cuda{torch.version.cuda}'
    return Target(torch.__version__, '_'.join((toolkit, *sorted(architectures))))


def installed_version(distribution: str) -> str | None:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def find_fault(target: Target, wheel: Path | None = None) -> str | None:
    """Say why the installed mmcv, or the one in ``wheel``, does not work here. None if it does."""
    family = 'onedl' if installed_version('onedl-mmcv') else 'openmmlab'
    with tempfile.TemporaryDirectory() as folder:
        if wheel is not None:
            try:
                with zipfile.ZipFile(wheel) as archive:
                    archive.extractall(folder)
            except zipfile.BadZipFile:
                return 'the wheel is damaged'
        command = [sys.executable, '-W', 'ignore', '-c', PROBE, target.device, family]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if result.returncode == 0:
        return None
    return (result.stderr.strip().splitlines() or [f'it crashed with status {result.returncode}'])[-1]


def pip(*arguments: str | Path, env: dict[str, str] | None = None) -> bool:
    return subprocess.run([sys.executable, '-m', 'pip', *map(str, arguments)], env=env).returncode == 0


def download_wheel(find_links: str, folder: Path) -> Path | None:
    """Fetch a prebuilt wheel from the user's page or folder of wheels, if it has one."""
    options = ('--no-deps', '--no-index', '--only-binary', ':all:', '--find-links', find_links)
    pip('download', *options, '--dest', folder, f'mmcv=={VERSION}')
    return next(folder.glob('mmcv-*.whl'), None)


def download_source(folder: Path) -> Path:
    options = ('--no-deps', '--no-build-isolation', '--no-binary', 'mmcv')
    if not pip('download', *options, '--dest', folder, f'mmcv=={VERSION}'):
        raise InstallError(f'pip could not fetch the source of mmcv {VERSION}: its output is above.')
    with tarfile.open(folder / f'mmcv-{VERSION}.tar.gz') as archive:
        archive.extraction_filter = getattr(tarfile, 'data_filter', None)
        archive.extractall(folder)
    return folder / f'mmcv-{VERSION}'


def follow_torch_standard(source: Path) -> None:
    """Drop mmcv's ``-std=c++17``: torch then adds the standard that its headers need, C++20 by now."""
    setup = source / 'setup.py'
    text = setup.read_text(encoding='utf-8')
    # -g0 undoes the -g in Python's own flags, which costs time and hundreds of megabytes.
    text = text.replace("['cxx'] = ['-std=c++17']", "['cxx'] = ['-g0']")
    text = text.replace("['-std=c++17']", '[]').replace("['/std:c++17']", '[]')
    setup.write_text(text, encoding='utf-8')


def merge_sources(source: Path) -> None:
    """Compile each folder's files as one: nearly all of a file's time goes on parsing torch's headers."""
    root = source / 'mmcv/ops/csrc/pytorch'
    for folder in (root, root / 'cpu'):
        files = sorted(folder.glob('*.cpp'))
        parts = [
            file.rename(file.with_suffix('.inc'))
            for file in files
            if file.relative_to(root).as_posix() not in COMPILED_ALONE
        ]
        (folder / 'merged.cpp').write_text(''.join(f'#include "{part.name}"\n' for part in parts))


def build_wheel(target: Target, folder: Path) -> Path:
    print(f'Building {target.key}. This takes minutes, once.', flush=True)
    source = download_source(folder)
    follow_torch_standard(source)
    if target.device == 'cpu':
        merge_sources(source)
    # torch looks for ninja on the PATH, and the virtual environment may not be activated.
    path = os.pathsep.join((sysconfig.get_path('scripts'), os.getenv('PATH', '')))
    env = {'MAX_JOBS': str(min(os.cpu_count() or 1, 16)), **os.environ, 'PATH': path, 'MMCV_WITH_OPS': '1'}
    if not pip('wheel', '--no-deps', '--no-build-isolation', '--wheel-dir', folder / 'dist', source, env=env):
        needs = 'a C++20 compiler' + ('' if target.device == 'cpu' else " and the nvcc of torch's CUDA version")
        raise InstallError(f'mmcv did not build, and nothing was changed. It needs {needs}.')
    return next((folder / 'dist').glob('mmcv-*.whl'))


def obtain_wheel(target: Target, cache: Path, find_links: str | None) -> Path:
    """Return a wheel in the cache that works with this torch."""
    home = cache / target.key
    for cached in home.glob('mmcv-*.whl'):
        fault = find_fault(target, cached)
        if fault is None:
            return cached
        print(f'Passing over {cached}: {fault}.', flush=True)

    try:
        home.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=home, prefix='build-')
    except OSError as error:
        raise InstallError(f'Cannot write to {home} ({error.strerror}). Pass --cache-dir.') from error
    with scratch as folder:
        wheel = download_wheel(find_links, Path(folder, 'prebuilt')) if find_links else None
        if wheel is not None and (fault := find_fault(target, wheel)):
            print(f'Passing over the wheel from {find_links}: {fault}.', flush=True)
            wheel = None
        if wheel is None:
            wheel = build_wheel(target, Path(folder))
            if fault := find_fault(target, wheel):
                raise InstallError(f'The new mmcv does not work, and nothing was changed: {fault}.')
        return wheel.replace(home / wheel.name)


def install(cache: Path, find_links: str | None) -> None:
    target = find_target()
    fault = find_fault(target)
    if fault is None:
        print(f'The installed mmcv works with torch {target.torch} ({target.accelerator}).')
        return
    if installed_version('onedl-mmcv'):
        raise InstallError(
            f'onedl-mmcv is installed, but its compiled operators do not work: {fault}. '
            'Install a build of onedl-mmcv for this torch: mmcv would overwrite its files.'
        )
    wheel = obtain_wheel(target, cache, find_links)
    if installed_version('mmcv-lite') not in (None, VERSION) and not pip(
        'install', '--no-deps', f'mmcv-lite=={VERSION}'
    ):
        raise InstallError(f'pip could not move mmcv-lite to {VERSION}: its output is above.')
    if not pip('install', '--no-deps', '--no-index', '--force-reinstall', wheel):
        raise InstallError(f'pip could not install {wheel}: its output is above.')
    print(f'Installed {wheel}.')


def main(argv: Sequence[str] | None = None) -> int:
    cache_home = Path(os.getenv('XDG_CACHE_HOME') or Path.home() / '.cache')
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        '--cache-dir',
        type=Path,
        default=os.getenv('MMET_CACHE_DIR') or cache_home / 'mmet',
        help='where wheels are kept (default: $MMET_CACHE_DIR, else ~/.cache/mmet)',
    )
    parser.add_argument(
        '--find-links',
        default=os.getenv('MMCV_FIND_LINKS'),
        help='a page or folder of prebuilt wheels for this torch, tried first (default: $MMCV_FIND_LINKS)',
    )
    args = parser.parse_args(argv)
    try:
        install(args.cache_dir.expanduser().resolve(), args.find_links)
    except InstallError as error:
        print(f'install_mmcv: error: {error}', file=sys.stderr)
        return 1
    return 0


if __name__ == '__main__':
    sys.exit(main())
