"""Where things are, and how to call the command."""

import asyncio
import os
import signal
import subprocess
import sys
import threading
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from tempfile import TemporaryFile
from unittest.mock import patch

import pytest

TOP = Path(__file__).parents[2]
DATA = Path(os.environ.get("EDGEFLOCK_DATA", TOP.parent / "shared" / "data"))
FOUR_SITES = TOP / "examples" / "four-sites"

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public data sets are not here")


def edgeflock(*arguments, cwd=None, timeout=300, **options):
    """Runs the command to its end, and gives what `subprocess.run` would.

    A new process spends seconds on imports, so the command runs in this one. An error that would
    print a traceback is then raised. It takes a new process only where it must: for any of
    `subprocess.run`'s `options`, such as `env`, or from a thread or an event loop.
    """
    if options or not _may_run_here():
        return edgeflock_process(*arguments, cwd=cwd, timeout=timeout, **options)
    from edgeflock.cli import main

    words, status = ["edgeflock", *map(str, arguments)], 0
    on_terminate = signal.getsignal(signal.SIGTERM)
    with _text_file() as out, _text_file() as err:
        with chdir(cwd or "."), redirect_stdout(out), redirect_stderr(err):
            try:
                with patch.object(sys, "argv", words):
                    main()
            except SystemExit as ending:
                status = ending.code or 0
            finally:
                signal.signal(signal.SIGTERM, on_terminate)
        out.seek(0)
        err.seek(0)
        return subprocess.CompletedProcess(words, status, out.read(), err.read())


def edgeflock_process(*arguments, cwd=None, timeout=300, **options):
    """Runs the command in a process of its own."""
    return subprocess.run(
        [sys.executable, "-m", "edgeflock", *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )


def _may_run_here():
    with suppress(RuntimeError):
        asyncio.get_running_loop()
        return False
    return threading.current_thread() is threading.main_thread()


def _text_file():
    """Unlike a `StringIO`, it has the bytes and the descriptor that standard output has."""
    return TemporaryFile("w+", encoding="utf-8", errors="backslashreplace")
