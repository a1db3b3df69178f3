"""Share the runs of a sweep among the workers of a Dask cluster."""

from __future__ import annotations

import itertools
import threading
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from kronflow import __version__
from kronflow.model.errors import InputError, KronflowError, name_some
from kronflow.studies.scenarios.job import Job, Record, Runner, failure
from kronflow.studies.scenarios.sweep_local import Keep
from kronflow.studies.scenarios.sweep_plan import file_digest

_CONNECT_SECONDS = 10
_MOST_SUBMITTED = 2000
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
    from distributed import KilledWorker, as_completed

    _require_same_inputs(client, folder, digests)
    sweep, waiting = uuid.uuid4().hex, iter(jobs)
    submitted: dict[Any, Job] = {}
    finished = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for job in itertools.islice(waiting, count):
            future = client.submit(_run, sweep, str(folder), job, pure=False)
            submitted[future] = job
            finished.add(future)

    submit(_MOST_SUBMITTED)
    for future in finished:
        job = submitted.pop(future)
        try:
            keep([future.result()])
        except KilledWorker:
            keep([failure(job, "error", "Its workers died. Were they out of memory?")])
        except KronflowError:
            raise
        except Exception as error:  # Dask has many kinds for a lost cluster.
            raise KronflowError(f"The Dask cluster failed ({error!r}). Run it again.") from None
        submit(1)
        yield


def _require_same_inputs(client: Any, folder: Path, digests: Mapping[str, str]) -> None:
    try:
        client.wait_for_workers(1, timeout=3 * _CONNECT_SECONDS)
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
