"""Runs tasks in local processes, which are sent pickles on standard input and answer on standard output.

A process that dies costs only its own task, which is tried once more in a new one. A process stops, and
clears away its unfinished day, as soon as its input is closed: so it does not outlive its parent.

The standard library's pool does neither, and imports the caller's script again in every worker.
"""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread, Timer, main_thread
from typing import IO, Any, cast

from pcaps.base.allocator import reuse_batch_memory
from pcaps.base.errors import UsageError
from rebuild.backfill.tasks import Report, Task
from rebuild.convert.conversion import ConvertJob, Outcome

ATTEMPTS = 2
STOP_S = 10  # how long a process is given to clear up
RETRY_S = 0.05  # before a stop that was ignored is tried again
# Ctrl-C reaches the whole process group, and is for the parent to act on.
PROGRAM = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[1:]; "
    f"import {__name__} as worker; worker.serve()"
)


def _read_messages(stream: IO[bytes], deliver: Callable[[Any], None]) -> None:
    """Calls `deliver` with each unpickled message, then with None when the stream ends."""
    with suppress(EOFError, OSError, pickle.UnpicklingError), stream:
        while True:
            deliver(pickle.load(stream))
    deliver(None)


def _send(stream: IO[bytes], message: object) -> None:
    with suppress(BrokenPipeError):  # `_read_messages` reports the closed pipe
        stream.write(pickle.dumps(message))
        stream.flush()


class _Worker:
    def __init__(self, inbox: SimpleQueue[tuple[_Worker, Any]]) -> None:
        command = [sys.executable, "-c", PROGRAM, *sys.path]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.input = cast(IO[bytes], self.process.stdin)
        arguments = self.process.stdout, lambda message: inbox.put((self, message))
        Thread(target=_read_messages, args=arguments, daemon=True).start()

    def close_input(self) -> None:
        with suppress(OSError):
            self.input.close()

    def wait(self) -> int:
        self.close_input()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(STOP_S)
        self.process.kill()
        return self.process.wait()


class ProcessPool:
    def __init__(self, count: int) -> None:
        self._count = count
        self._workers: dict[_Worker, int | None] = {}  # the index of each one's task; None if idle
        self._inbox: SimpleQueue[tuple[_Worker, Any]] = SimpleQueue()

    def run(self, tasks: Sequence[Task], job: ConvertJob, report: Callable[[Report], None]) -> None:
        waiting, attempts, unfinished = deque(range(len(tasks))), [0] * len(tasks), len(tasks)
        while unfinished:
            while waiting and (worker := self._idle_worker()):
                self._workers[worker] = started = waiting.popleft()
                attempts[started] += 1
                _send(worker.input, (tasks[started], job))
            worker, message = self._inbox.get()
            index = self._workers.pop(worker) if message is None else self._workers[worker]
            if isinstance(message, UsageError):
                raise message
            if message is None:
                status = worker.wait()
                if index is not None and attempts[index] < ATTEMPTS:
                    waiting.appendleft(index)
                elif index is not None:
                    message = tasks[index].failed(_cause_of_death(status))
            elif isinstance(message, Outcome):
                self._workers[worker] = None
            if index is not None and message is not None:
                unfinished -= isinstance(message, Outcome)
                report((index, message))

    def close(self) -> None:
        for worker in self._workers:
            worker.close_input()
        for worker in self._workers:
            worker.wait()

    def _idle_worker(self) -> _Worker | None:
        idle = next((worker for worker, index in self._workers.items() if index is None), None)
        return idle or (_Worker(self._inbox) if len(self._workers) < self._count else None)


def _cause_of_death(status: int) -> str:
    how = f"signal {-status}" if status < 0 else f"exit status {status}"
    advice = " If memory ran out, use fewer --jobs." if status == -signal.SIGKILL else ""
    return f"Its process died {ATTEMPTS} times, the last with {how}.{advice}"


def serve() -> None:
    """The main loop of a worker process."""
    reuse_batch_memory()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed is taken for an answer
    requests: SimpleQueue[tuple[Task, ConvertJob] | None] = SimpleQueue()

    def stop(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        sys.exit()

    def deliver(request: tuple[Task, ConvertJob] | None) -> None:
        requests.put(request)  # None ends the loop, even if compiled code swallows the SystemExit
        if not request:
            signal.pthread_kill(main_thread().ident or 0, signal.SIGTERM)

    def stop_again(dropped: sys.UnraisableHookArgs) -> None:
        """Retries the stop, because Python ignores SystemExit in a finalizer or weakref callback."""
        if dropped.exc_type is not SystemExit:
            return sys.__unraisablehook__(dropped)
        signal.signal(signal.SIGTERM, stop)
        return Timer(RETRY_S, deliver, [None]).start()

    signal.signal(signal.SIGTERM, stop)
    sys.unraisablehook = stop_again
    Thread(target=_read_messages, args=(os.fdopen(os.dup(0), "rb"), deliver), daemon=True).start()
    for task, job in iter(requests.get, None):
        try:
            _send(answers, task.run(job, lambda position: _send(answers, position)))
        except UsageError as error:
            _send(answers, error)
