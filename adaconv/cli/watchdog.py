"""Making sure that Ctrl-C and SIGTERM end a command, whatever it is waiting for.

Python runs a signal's handler only once the main thread is back in Python, and a trainer only stops between steps.
So a dead peer or disk could keep a command for ever. The interpreter also writes each signal to a socket at once,
and a thread that reads it can end the process.
"""

import os
import signal
import socket
import time
from contextlib import suppress
from threading import Thread

import psutil

GRACE_SECONDS = 60  # to end a step and save, even on a slow machine
INTERRUPTED = 130  # exit status


def start_watchdog() -> None:
    listening, sending = socket.socketpair()
    sending.setblocking(False)
    signal.set_wakeup_fd(sending.fileno(), warn_on_full_buffer=False)
    Thread(target=_watch, args=(listening, sending), daemon=True).start()


def _watch(listening: socket.socket, _kept_open: socket.socket) -> None:
    while listening.recv(1)[0] not in (signal.SIGINT, signal.SIGTERM):
        pass
    time.sleep(GRACE_SECONDS)
    message = f"error: still waiting {GRACE_SECONDS} s after the signal, so stopping now; what was saved is whole\n"
    with suppress(OSError):
        os.write(2, message.encode())  # the main thread may hold the console's lock
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(INTERRUPTED)
