import sys

from mmet.cli import main

sys.exit(main())
