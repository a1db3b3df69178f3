"""Share the runs of a sweep among the local cores.

This process works through the runs itself, and further processes join in if the sweep is long, so
a short one never waits for them. They are plain subprocesses: unlike those of multiprocessing,
they need no main guard in the user's script, and are safe beside threads.

loky's pool has those two merits too. But when one of its workers dies, it fails every pending run
and does not say which was the cause, so a fatal run could not be tried again or named.
"""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from kronflow.studies.scenarios.changes import Keys
from kronflow.studies.scenarios.job import Job, Record, failure

Keep = Callable[[Sequence[Record]], None]

_RUNS_PER_WORKER = 50
"""With this many runs for each, workers start at once, and import while this process does."""
_SLOW_SWEEP_SECONDS = 2.0
"""With fewer, they start only if the sweep is still running after this time."""
_POLL_SECONDS = 0.1
_AHEAD_SECONDS = 0.1
"""How much work a worker is handed in advance, so that it never waits for this process."""
_ONE_THREAD = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_START = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from kronflow.studies.scenarios.sweep_worker import serve; serve()"
)


def local_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class WorkerPool:
    """`workers` counts this process. The others can start up while it still opens the cases."""

    def __init__(self, workers: int, expected_runs: int, folder: Path, first: Keys) -> None:
        self._workers, self._expected = workers, expected_runs
        self._first_message = [str(folder), first]
        self._jobs: deque[Job] = deque()
        self._keep: Keep | None = None
        self._began = float("inf")
        self._unfinished = 0
        """The jobs that workers have been sent and have not yet answered."""
        self._error: BaseException | None = None
        self._processes: list[subprocess.Popen[bytes]] = []
        self._lock = threading.Lock()
        self._started, self._closed = threading.Event(), threading.Event()
        self._threads = [
            threading.Thread(target=self._supervise, args=(rank,), daemon=True)
            for rank in range(1, workers)
        ]
        for thread in self._threads:
            thread.start()

    def work(self, jobs: Sequence[Job], do: Callable[[Job], Record], keep: Keep) -> Iterator[None]:
        """Pass every job's record to `keep`, one thread at a time. It yields as it goes."""
        self._jobs.extend(jobs)
        self._keep, self._expected, self._began = keep, len(jobs), time.monotonic()
        self._started.set()
        while True:
            with self._lock:
                if self._error is not None:
                    raise self._error
                job = self._jobs.popleft() if self._jobs else None
                if job is None and not self._unfinished:
                    return
            if job is None:
                time.sleep(0.005)
            else:
                record = do(job)
                with self._lock:
                    keep([record])
            yield

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self._jobs.clear()
        self._started.set()
        for process in self._processes:
            process.kill()
        for thread in self._threads:
            thread.join()

    def _is_needed(self, rank: int) -> bool:
        slow = time.monotonic() - self._began > _SLOW_SWEEP_SECONDS and len(self._jobs) >= rank
        return slow or self._expected >= _RUNS_PER_WORKER * (rank + 1)

    def _supervise(self, rank: int) -> None:
        """Start a worker once it is needed, and another whenever it dies."""
        while not self._is_needed(rank):
            if self._closed.wait(_POLL_SECONDS):
                return
        pending: deque[Job] = deque()
        crashed: set[int] = set()
        try:
            while (code := self._run_worker(pending)) is not None:
                if pending and pending[0]["run"] in crashed:
                    reason = f"Its worker died twice (exit code {code}). Was it out of memory?"
                    self._deliver([failure(pending.popleft(), "error", reason)])
                elif pending:
                    crashed.add(pending[0]["run"])
        except BaseException as error:
            self._error = error
        finally:
            with self._lock:
                self._jobs.extend(pending)
                self._unfinished -= len(pending)

    def _run_worker(self, pending: deque[Job]) -> int | None:
        """Its exit code if the worker dies during a run, and None if it needs no successor."""
        with self._lock:
            if self._closed.is_set():
                return None
            try:
                process = _spawn()
            except OSError:
                return None
            self._processes.append(process)
        ready = False
        try:
            _send(process, [self._first_message])
            replies = _lines(process)
            if ready := next(replies, None) == [b"ready"]:
                self._started.wait()
                self._exchange(process, replies, pending)
        finally:
            process.kill()
            with contextlib.suppress(OSError):
                process.__exit__(None, None, None)
        return process.returncode if ready and pending and not self._closed.is_set() else None

    def _exchange(
        self, process: subprocess.Popen[bytes], replies: Iterator[list[bytes]], pending: deque[Job]
    ) -> None:
        """Send jobs and receive records, until there are no more or the worker dies."""
        began, done, ahead = time.monotonic(), 0, 1
        _send(process, pending)
        while True:
            with self._lock:
                share = max(min(ahead, len(self._jobs) // self._workers), 1)
                count = min(share - len(pending), len(self._jobs))
                fresh = [self._jobs.popleft() for _ in range(count)]
                self._unfinished += len(fresh)
            pending.extend(fresh)
            _send(process, fresh)
            if not pending or (lines := next(replies, None)) is None:
                return
            for _ in lines:
                pending.popleft()
            self._deliver([json.loads(line) for line in lines])
            done += len(lines)
            seconds_each = max(time.monotonic() - began, 1e-3) / done
            ahead = 1 if seconds_each > 1 else 2 + int(_AHEAD_SECONDS / seconds_each)

    def _deliver(self, records: Sequence[Record]) -> None:
        with self._lock:
            assert self._keep is not None
            self._keep(records)
            self._unfinished -= len(records)


def _spawn() -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-c", _START, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=None if os.environ.get("KRONFLOW_DEBUG") else subprocess.DEVNULL,
        env={**os.environ, **dict.fromkeys(_ONE_THREAD, "1")},
    )


def _send(process: subprocess.Popen[bytes], messages: Sequence[Any]) -> None:
    """A worker that has died shows when its replies end."""
    assert process.stdin is not None
    with contextlib.suppress(OSError):
        process.stdin.write("".join(json.dumps(message) + "\n" for message in messages).encode())
        process.stdin.flush()


def _lines(process: subprocess.Popen[bytes]) -> Iterator[list[bytes]]:
    """All the whole lines that have come, each time that there are some."""
    assert process.stdout is not None
    parts: list[bytes] = []
    while chunk := os.read(process.stdout.fileno(), 2**20):
        parts.append(chunk)
        if b"\n" in chunk:
            *lines, rest = b"".join(parts).split(b"\n")
            parts = [rest]
            yield [line.strip() for line in lines]
