"""Running the command as a process that Ctrl-C ends at once, whatever it is doing.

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

INTERRUPTED = 130  # the exit status: 128 + SIGINT


def interruption_message(command: str) -> str:
    return f"rbffd: interrupted: {'the same command resumes the book' if command == 'book' else 'nothing was written'}"


def _exit_at_once(*_: object) -> None:
    with suppress(OSError):
        os.write(2, f"{interruption_message(''.join(sys.argv[1:2]))}\n".encode())
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # other threads would report the workers' end there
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
    signal.signal(signal.SIGINT, _exit_at_once)
    signal.signal(signal.SIGTERM, _terminate)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # the workers inherit this
        threading.Thread(target=lambda: _exit_at_once(signal.sigwait([signal.SIGINT])), daemon=True).start()
    # The processes that free the workers' semaphores would warn of each after an interrupt.
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, [os.getenv("PYTHONWARNINGS"), "ignore:resource_tracker"]))
    gc.set_threshold(200_000, 10, 10)  # collecting among the imported libraries would take a fifth of a short run

    status = importlib.import_module("rbffd.cli.main").main()
    gc.freeze()
    return status
