"""Every name that a release offered still works. ``names.json`` lists them, so this needs no git history."""

import importlib
import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

from tests.released.record import other_names


@pytest.fixture(params=list(Path(__file__).parent.glob('*/names.json')), ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def check_calls(value, arguments):
    """Bind the shortest call, the longest one by position, and the longest one by keyword."""
    signature = inspect.signature(value)
    names = [argument.strip('*=') for argument in arguments]
    positional = [name for name, argument in zip(names, arguments) if argument[0] != '*']
    signature.bind(**{name: None for name, argument in zip(names, arguments) if argument[-1] != '='})
    signature.bind(**dict.fromkeys(names))
    bound = signature.bind(*positional, **dict.fromkeys(names[len(positional) :])).arguments
    assert [bound.get(name, name) for name in positional] == positional


def test_import_paths_and_arguments(released):
    broken = []
    for module, names in released['python'].items():
        for name, arguments in names.items():
            try:
                value = reduce(getattr, name.split('.'), importlib.import_module(module))
                if arguments is not None:
                    check_calls(value, arguments.split())
            except (ImportError, AttributeError, TypeError, AssertionError) as error:
                broken.append(f'{module}:{name}: {error}')
    assert not broken


def test_flags_registered_names_configs_and_scripts(released):
    assert not set(released['other']) - set(other_names())
