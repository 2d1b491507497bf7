"""The command as a process, which Ctrl-C ends at once, whatever it is doing.

A KeyboardInterrupt would wait for compiled code to return, and is swallowed where it falls in a callback or a
finaliser. So a thread waits for the signal instead. Nothing needs unwinding: a book's journal is always up to date.
"""

import gc
import importlib
import os
import signal
import sys
import threading
from contextlib import suppress

INTERRUPTED = 130


def interruption(command: str) -> str:
    return f"rbffd: interrupted: {'the same command resumes the book' if command == 'book' else 'nothing was written'}"


def _end(*_: object) -> None:
    with suppress(OSError):
        os.write(2, f"{interruption(''.join(sys.argv[1:2]))}\n".encode())
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # where other threads would tell of the workers' end
    with suppress(Exception):  # a module may be half imported
        for worker in sys.modules["multiprocessing"].active_children():
            os.kill(worker.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
    with suppress(Exception):
        for draft in list(sys.modules["nodegen.paths"].DRAFTS):
            draft.unlink(missing_ok=True)
    os._exit(INTERRUPTED)


def _terminate(number: int, frame: object) -> None:
    """Unwind, so that workers are stopped and drafts removed."""
    raise SystemExit(128 + number)


def run() -> int:
    signal.signal(signal.SIGINT, _end)
    signal.signal(signal.SIGTERM, _terminate)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # for the workers too, which inherit this
        threading.Thread(target=lambda: _end(signal.sigwait([signal.SIGINT])), daemon=True).start()
    # The processes that free the workers' semaphores would tell of each after an interrupt.
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, [os.getenv("PYTHONWARNINGS"), "ignore:resource_tracker"]))
    gc.set_threshold(200_000, 10, 10)  # collecting among the imported libraries would take a fifth of a short run

    status = importlib.import_module("rbffd.cli.main").main()
    gc.freeze()
    return status
