"""Python runs this at the start of each command that a test runs: `tests.commands.run` puts it on the path."""

import atexit
import gc
import os
import sys

# Taking torch's heap apart at the exit is a third of a short command's time.
atexit.register(gc.freeze)

if 'RANK' in os.environ or sys.argv[0].endswith('ranks.py'):  # A launcher's rank, or a script that forks its own.
    from tests.nccl_rules import enforce

    enforce()
