"""Child processes that never outlive a test."""

import contextlib
import signal
import subprocess
import time


@contextlib.contextmanager
def running(command, **settings):
    # In a shell's background job SIGINT is ignored, and a child would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, **settings) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, *processes):
    for _ in range(2400):
        if condition():
            return
        assert all(process.poll() is None for process in processes), "a process ended too soon"
        time.sleep(0.05)
    raise TimeoutError
