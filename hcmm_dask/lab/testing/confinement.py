"""A launcher that keeps a worker from outliving its owner, or from taking the machine's memory.

    python confinement.py OWNER_PID MOST_BYTES COMMAND...

A frozen worker cannot notice that its scheduler has gone, so on Linux the kernel is told to kill it
when its owner ends. This file imports only the standard library, because every worker starts here.
"""

import ctypes
import os
import resource
import signal
import sys

_PR_SET_PDEATHSIG = 1


def confining_launcher(most_bytes: int | None) -> list[str]:
    """Return the words to put before a command. It dies when the *thread* that runs it ends."""
    return [sys.executable, "-I", "-S", __file__, str(os.getpid()), str(most_bytes or 0)]


def limit_memory(most_bytes: int) -> None:
    """Make this process's allocations fail beyond so many bytes. Its children inherit the limit."""
    resource.setrlimit(resource.RLIMIT_DATA, (most_bytes, most_bytes))


def _launch(owner: int, most_bytes: int, command: list[str]) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    if os.getppid() != owner:
        sys.exit("the process that started this worker has already ended")
    if most_bytes:
        limit_memory(most_bytes)
    os.execvp(command[0], command)


if __name__ == "__main__":
    _launch(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
