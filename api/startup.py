"""Prepares the process of a command before the slow imports. A program that imports rxn is left as it is."""

import os
import signal
import sys

INTERRUPTED = 130
_IS_COMMAND = os.path.basename(sys.argv[0] if sys.argv else "").removesuffix(".exe") in ("rxn", "rxnc")


def _exit_quietly(*_: object) -> None:
    sys.exit(INTERRUPTED)


def finish() -> None:
    """Let Ctrl-C raise `KeyboardInterrupt` again, now that the command is ready to clean up after it."""
    if signal.getsignal(signal.SIGINT) is _exit_quietly:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _IS_COMMAND and sys.getfilesystemencoding() == "ascii":
    # Names of files and species are UTF-8 whatever the locale says, and Python decides how to read them as it starts.
    os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
if _IS_COMMAND and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _exit_quietly)
