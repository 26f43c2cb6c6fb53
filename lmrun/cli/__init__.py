"""The command line: parsing and printing only."""

import io
import signal
import sys
from typing import Any

from ..errors import BAD_INPUT, InputError
from ..machine import collect_garbage_seldom, keep_freed_memory, share_accelerators


def main() -> None:
    collect_garbage_seldom()
    from .commands import app

    def interrupt(number: int, frame: Any) -> None:
        raise KeyboardInterrupt

    if isinstance(sys.stdout, io.TextIOWrapper):  # a locale without Greek must not lose a result
        sys.stdout.reconfigure(errors="backslashreplace")
    keep_freed_memory()
    share_accelerators()
    signal.signal(signal.SIGTERM, interrupt)
    try:
        app(prog_name="lmrun")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(
            f"error: {where}{error.strerror or error}. What was saved is intact.", file=sys.stderr
        )
        sys.exit(BAD_INPUT)
