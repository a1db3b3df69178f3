"""Share the runs of a sweep among the workers of a Dask cluster."""

from __future__ import annotations

import itertools
import logging
import queue
import threading
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from kronflow import __version__
from kronflow.model.errors import InputError, KronflowError, name_some
from kronflow.studies.scenarios.job import Job, Record, Runner, failure
from kronflow.studies.scenarios.sweep_local import Keep
from kronflow.studies.scenarios.sweep_plan import file_digest

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 30.0
_POLL_SECONDS = 1.0
_FETCH_SECONDS = 10.0
_MOST_SUBMITTED = 2000
_RESUME = "Run the sweep again; with --out, it keeps the finished runs and resumes."
_PER_THREAD = threading.local()
"""A prepared network has work arrays, so a worker's threads do not share one."""


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install it with: pip install "dask[distributed]"'
        ) from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give its address, as in "
            "tcp://HOST:8786, or leave out --scheduler to use the local cores."
        ) from None


def work_on_cluster(
    client: Any, folder: Path, digests: Mapping[str, str], jobs: Sequence[Job], keep: Keep
) -> Iterator[None]:
    """Pass every job's record to `keep`. It yields as it goes."""
    from distributed import KilledWorker

    _require_same_inputs(client, folder, digests)
    sweep, waiting = uuid.uuid4().hex, iter(jobs)
    submitted: dict[Any, Job] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(count: int) -> None:
        for job in itertools.islice(waiting, count):
            future = client.submit(_run, sweep, str(folder), job, pure=False)
            submitted[future] = job
            future.add_done_callback(finished.put)

    def next_record() -> Record | None:
        try:
            future = finished.get(timeout=_POLL_SECONDS)
            if not future.done():
                raise TimeoutError
            record = future.result(timeout=_FETCH_SECONDS)
        except queue.Empty:
            return None
        except TimeoutError:  # Its worker left with the result, so the run is done again.
            future.add_done_callback(finished.put)
            return None
        except KilledWorker:
            reason = "Its workers died. Were they out of memory?"
            record = failure(submitted[future], "error", reason)
        del submitted[future]
        return record

    with _cluster_failures():
        submit(_MOST_SUBMITTED)
    while submitted:
        with _cluster_failures():
            record = next_record()
            if record is None and not client.nthreads():
                _wait_for_new_workers(client, folder, digests)
        if record is not None:
            keep([record])
            with _cluster_failures():
                submit(1)
            yield


@contextmanager
def _cluster_failures() -> Iterator[None]:
    try:
        yield
    except KronflowError:
        raise
    except Exception as error:  # Dask has many kinds for a lost cluster.
        raise KronflowError(f"The Dask cluster failed ({error!r}). {_RESUME}") from None


def _wait_for_new_workers(client: Any, folder: Path, digests: Mapping[str, str]) -> None:
    """Dask itself would wait for ever. A cluster that restarts its workers needs a moment."""
    logging.getLogger("kronflow").warning(
        f"All workers of the Dask cluster are gone. The sweep waits {_WORKER_SECONDS:g} s for "
        "new ones."
    )
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        raise KronflowError(
            f"All workers of the Dask cluster are gone. Start some: dask worker ADDRESS. {_RESUME}"
        ) from None
    _require_same_inputs(client, folder, digests)


def _require_same_inputs(client: Any, folder: Path, digests: Mapping[str, str]) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        found = client.run(_differences, __version__, str(folder), dict(digests))
    except TimeoutError:
        raise InputError(
            "The Dask cluster has no workers. Start some: dask worker ADDRESS"
        ) from None
    except Exception as error:  # A worker's own, such as ModuleNotFoundError.
        raise InputError(
            f"The Dask workers cannot run kronflow ({error!r}). Install it there."
        ) from None
    for worker, names in found.items():
        if names:
            raise InputError(
                f"The Dask worker {worker} lacks {name_some(names)}, or has another. Workers need "
                "the same kronflow, and the input files at the same paths."
            )


def _differences(version: str, folder: str, digests: Mapping[str, str]) -> list[str]:
    paths = {Path(folder, name): digest for name, digest in digests.items()}
    names = [str(p) for p, digest in paths.items() if not p.is_file() or file_digest(p) != digest]
    return names + [f"kronflow {version}"] * (version != __version__)


def _run(sweep: str, folder: str, job: Job) -> Record:
    if getattr(_PER_THREAD, "sweep", None) != sweep:
        _PER_THREAD.sweep, _PER_THREAD.runner = sweep, Runner(folder)
        _PER_THREAD.runner.case(job["settings"])
        threadpool_limits(1)
    return _PER_THREAD.runner.run(job)[0]
