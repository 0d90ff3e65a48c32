"""Writes ``docs/commands.md`` from the parsers: ``python -m tests.docs.flags``."""

import argparse
import importlib

from mmet.cli.main import COMMANDS
from tests.commands import REPO

PAGE = REPO / 'docs/commands.md'
HEAD = """\
<!-- Written from the parsers by `python -m tests.docs.flags`. -->
# Commands and flags

CONFIG is a file, a shipped config's path under `configs/` (such as `et++/swin_t.py`), or `mmpretrain::…`. A mistake
gets one message and exit status 1; `MMET_TRACEBACK=1` adds the traceback. `tools/train.py` and `tools/test.py` are
`mmet train` and `mmet test`. `mmet.train` and `mmet.predict` take the flags as keywords.
"""


def parsers():
    """Each command's name, summary and parser. A command with studies stands for those."""
    for name, summary in COMMANDS.items():
        parser = argparse.ArgumentParser()
        importlib.import_module(f'mmet.cli.{name}').add_arguments(parser)
        studies = next((a.choices for a in parser._actions if isinstance(a, argparse._SubParsersAction)), None)
        for study, child in (studies or {'': parser}).items():
            yield f'{name} {study}'.strip(), child.description or summary, child


def spelled(action):
    value = action.metavar or ('|'.join(action.choices) if action.choices else action.dest.upper())
    value = {0: '', '?': f'[{value}]', '+': f'{value}…'}.get(action.nargs, value)
    if not action.option_strings:
        return value if action.required or action.nargs == '?' else f'[{value}]'
    return f'{", ".join(action.option_strings)} {value}'.strip()


def row(action):
    meaning = (action.help % vars(action)).removesuffix(' (default: None)')
    return ' | '.join(cell.replace('|', '\\|') for cell in (f'`{spelled(action)}`', meaning))


def of(names):
    return ', '.join(dict.fromkeys(name.split()[0] for name in names))


def page():
    commands, users = list(parsers()), {}
    for name, _, parser in commands:
        for action in parser._actions:
            if action.option_strings and action.dest != 'help' and action.help != argparse.SUPPRESS:
                users.setdefault(row(action), []).append(name)
    groups = {(name,): [] for name, *_ in commands}
    for flag, names in users.items():
        groups.setdefault(tuple(names), []).append(f'| {flag} |')
    table = ['| flag | meaning |', '| --- | --- |']
    lines = [HEAD, '## Flags of several commands', '', '| flag | meaning | of |', '| --- | --- | --- |']
    lines += [f'{flag} {of(names)} |' for names, flags in groups.items() if len(names) > 1 for flag in flags]
    for name, summary, parser in commands:
        words = ' '.join(['mmet', name, *(spelled(a) for a in parser._actions if not a.option_strings)])
        lines += ['', f'## `{words}`', '', summary, *(['', *table, *groups[name,]] if groups[name,] else [])]
    return '\n'.join(lines) + '\n'


if __name__ == '__main__':
    PAGE.write_text(page(), encoding='utf-8')
