"""Fetching a hub model's files, or the file at a URL, into the hub's cache.

Both go under a file lock. So of the ranks that share a cache one downloads, and the others wait for it.
"""

from __future__ import annotations

import hashlib
import shutil
from http.client import HTTPException
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import Request, urlopen

from filelock import FileLock
from rich.console import Console
from rich.progress import wrap_file

from mmet.errors import CheckpointError
from mmet.files import atomic_path

from .reading import read_outline

_PATIENCE_SECONDS = 60
_BY_HAND = 'or download it elsewhere and give its path'


class AbsentFileError(CheckpointError):
    """A file that a hub model does not have, or that is not in the cache while the hub is out of reach."""


def hub_file(repo: str, name: str, revision: str | None) -> Path:
    """A file of a model, in a folder named for its commit. Given a commit, a file in the cache needs no network."""
    from huggingface_hub import hf_hub_download, utils

    try:
        return Path(hf_hub_download(repo, name, revision=revision, library_name='mmet'))
    except utils.GatedRepoError:
        raise CheckpointError(
            f'{repo} is a gated model. Accept its terms on its page of the hub, then sign in with `hf auth login`, '
            'or set HF_TOKEN.'
        ) from None
    except utils.RevisionNotFoundError:
        raise CheckpointError(f'The hub model {repo} has no revision {revision!r}.') from None
    except (utils.RepositoryNotFoundError, utils.HFValidationError):
        raise _unknown(repo) from None
    except utils.LocalEntryNotFoundError as error:
        if getattr(getattr(error.__cause__, 'response', None), 'status_code', None) in (403, 404):
            raise _unknown(repo) from None
        raise _unreachable(repo) from None
    except utils.EntryNotFoundError:
        raise AbsentFileError(
            f'The hub model {repo} has no {name}. Check the name; for a file that is called otherwise, give its URL.'
        ) from None
    except Exception as error:  # The client lets through the errors of its HTTP library, and those of the disk.
        if 'client has been closed' in str(error):  # Some releases say so when they retry a refused connection.
            raise _unreachable(repo) from None
        reason = (str(error).strip() or repr(error)).splitlines()[0].rstrip('.')
        raise CheckpointError(
            f'Cannot download {repo}: {reason}. Check the network and the disk, {_BY_HAND}.'
        ) from error


def _unreachable(repo: str) -> AbsentFileError:
    return AbsentFileError(
        f'Cannot reach the hub, and {repo} is not in its cache. Check the network and HF_HUB_OFFLINE, {_BY_HAND}.'
    )


def _unknown(repo: str) -> CheckpointError:
    return CheckpointError(
        f'{repo} does not exist: it is no path here, and the hub offers no model of that name. Check the spelling; '
        'for a private model, sign in with `hf auth login`.'
    )


def url_file(url: str) -> Path:
    """The checkpoint at ``url``. It is downloaded once, and kept only if it is whole."""
    from huggingface_hub import cached_assets_path

    try:
        path = cached_assets_path('mmet', 'urls', hashlib.sha256(url.encode()).hexdigest()[:32]) / 'weights'
        with FileLock(path.with_suffix('.lock')):
            if not path.exists():
                with atomic_path(path) as partial:
                    _download(url, partial)
    except (OSError, HTTPException, ValueError) as error:
        reason = error if hasattr(error, 'code') else getattr(error, 'reason', error)
        raise CheckpointError(f'Cannot download {url}: {reason}. Check the URL and the network, {_BY_HAND}.') from None
    return path


def _download(url: str, path: Path) -> None:
    with urlopen(Request(url, headers={'User-Agent': 'mmet'}), timeout=_PATIENCE_SECONDS) as reply:
        size, name = int(reply.headers.get('Content-Length') or 0), Path(urlsplit(url).path).name
        console = Console(stderr=True, markup=False)
        with wrap_file(reply, size, description=name, console=console) as stream, path.open('wb') as file:
            shutil.copyfileobj(stream, file)
    if path.stat().st_size < size:
        raise OSError(f'it broke off after {path.stat().st_size:,} of {size:,} bytes')
    try:
        read_outline(path)
    except CheckpointError as error:
        raise CheckpointError(str(error).replace(str(path), url)) from None
