"""``mmet test``, at the path where OpenMMLab projects have it."""

import sys
from pathlib import Path

if __name__ == '__main__':
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from mmet.cli import main

    sys.exit(main(['test', *sys.argv[1:]]))
