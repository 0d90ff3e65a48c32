import pytest


@pytest.fixture
def logged(monkeypatch):
    """What the datasets log."""
    lines = []
    for module in ('base', 'folder', 'labels', 'imagenet.class_words'):
        monkeypatch.setattr(f'mmet.datasets.sources.{module}.print_log', lambda text, *_: lines.append(text))
    return lines
