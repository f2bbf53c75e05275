"""Runs tasks on a Dask cluster. Only the names of files go out, and only summaries come back.

Dask runs a task again when its worker dies, and gives up after too many deaths. A worker that is only
disconnected may still be writing, so the retry waits for the day's lock. Both write the same files.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace

from pcaps.base.errors import LynxbookError, UsageError
from pcaps.base.filesystems import is_url
from rebuild.backfill.tasks import Report, Task
from rebuild.convert.conversion import ConvertJob, Outcome
from rebuild.version import VERSION

LOCK_TIMEOUT_S = 600  # for a worker that Dask has given up on to finish the day, or to die


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
            from distributed.comm import get_address_host_port
        except ImportError:
            raise LynxbookError("--scheduler needs Dask: pip install 'lynxbook[cluster]'.") from None
        try:
            get_address_host_port(address)  # a client with a malformed address takes a minute to close
        except (ValueError, NotImplementedError):
            raise UsageError(
                f"{address!r} is not a scheduler's address, such as tcp://127.0.0.1:8786."
            ) from None
        self._address = address
        try:
            self._client = Client(address, set_as_default=False)
        except (OSError, RuntimeError) as error:
            raise LynxbookError(f"Cannot reach the Dask scheduler at {address}: {error}.") from error

    def run(self, tasks: Sequence[Task], job: ConvertJob, report: Callable[[Report], None]) -> None:
        from distributed import KilledWorker, as_completed

        job = replace(_with_absolute_paths(job), lock_timeout_s=LOCK_TIMEOUT_S)
        futures = {
            self._client.submit(convert_day, _OpaqueTask(task, job), VERSION, pure=False): (index, task)
            for index, task in enumerate(tasks)
        }
        for future in as_completed(futures, loop=self._client.loop):
            index, task = futures[future]
            try:
                outcome = future.result()
            except UsageError:
                raise
            except KilledWorker:
                outcome = task.failed("Every worker that ran it died. Their logs may say why.")
            except CancelledError:
                outcome = task.failed(f"The scheduler at {self._address} is gone, or cancelled the task.")
            except Exception as error:
                outcome = task.failed(f"The cluster at {self._address} could not run it: {error!r}")
            future.release()  # or Dask would run it again, should the worker that holds its result die
            report((index, outcome))

    def close(self) -> None:
        """Disconnects, which makes Dask drop the tasks that have not begun."""
        self._client.close()


class _OpaqueTask:
    """Hides a task from Dask, which would take apart and rebuild a tuple or a dataclass."""

    def __init__(self, task: Task, job: ConvertJob) -> None:
        self.task, self.job = task, job


def convert_day(opaque: _OpaqueTask, version: str) -> Outcome:
    if version != VERSION:
        return opaque.task.failed(f"A worker has lynxbook {VERSION}. Install {version} on every machine.")
    return opaque.task.run(opaque.job)


def _with_absolute_paths(job: ConvertJob) -> ConvertJob:
    """Makes the job's paths absolute, because each worker has its own working directory."""

    def absolute(path: str | os.PathLike[str]) -> str:
        return os.fspath(path) if is_url(path) else os.path.abspath(os.path.expanduser(path))

    directory, nbbo = job.input_options.directory, job.options.nbbo
    return replace(
        job,
        out=absolute(job.out),
        input_options=replace(job.input_options, directory=directory and absolute(directory)),
        options=replace(job.options, nbbo=nbbo and nbbo.with_paths(absolute)),
    )
