import re

import pytest

from tests.commands import REPO
from tests.docs.flags import PAGE, page, parsers

PAGES = [REPO / 'README.md', REPO / 'configs/README.md', *sorted(REPO.glob('docs/*.md'))]


def prose(path):
    return re.sub(r'^```.*?^```', '', path.read_text(encoding='utf-8'), flags=re.S | re.M)


def links(path):
    return [link for link in re.findall(r'\]\(([^)\s]+)\)', prose(path)) if '://' not in link]


def anchors(path):
    headings = re.findall(r'^#+ (.+)', prose(path), flags=re.M)
    return {re.sub(r'[^\w\- ]', '', heading.lower()).replace(' ', '-') for heading in headings}


def test_the_reference_of_flags_is_current():
    assert PAGE.read_text(encoding='utf-8') == page(), 'Run: python -m tests.docs.flags'


@pytest.mark.parametrize('path', PAGES, ids=lambda path: path.relative_to(REPO).as_posix())
def test_links_lead_somewhere(path):
    broken = []
    for link in links(path):
        file, _, anchor = link.partition('#')
        target = path.parent / file if file else path
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_index_has_every_page():
    assert {path.name for path in REPO.glob('docs/*.md')} - set(links(REPO / 'docs/README.md')) == {'README.md'}


def test_commands_in_the_pages_have_their_flags():
    known = {name: set(parser._option_string_actions) for name, _, parser in parsers()}
    found = [
        (path.name, name, flag)
        for path in PAGES
        for line in path.read_text(encoding='utf-8').replace('\\\n', ' ').splitlines()
        for name in known
        for rest in re.findall(rf'\bmmet {name} ([^`#]*)', line)
        for flag in re.findall(r'(?<![\w-])--[a-z][\w-]*', rest)
    ]
    assert len(found) > 30 and [use for use in found if use[2] not in known[use[1]]] == []
