"""Sweeps over real processes: the same table, whatever the workers and whatever stops them."""

import json
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import kronflow as kf
from kronflow.studies.scenarios import sweep_dask, sweep_local, sweep_plan
from kronflow.studies.scenarios.job import Runner
from kronflow.studies.scenarios.sweep_folder import JOURNAL
from scenario_files import many_draws, write

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

# It has no main guard. It stalls after one run, and its worker in the middle of run 60.
STALLING_SCRIPT = """
import signal, time, kronflow as kf, kronflow.studies.scenarios.sweep_local as local
signal.signal(signal.SIGINT, signal.default_int_handler)
local._START = local._START.replace("serve()", '''
import time, kronflow.studies.scenarios.job as job
run = job.Runner.run
job.Runner.run = lambda self, given: time.sleep(600 * (given["run"] == 60)) or run(self, given)
serve()''')
def stall(state):
    time.sleep(600)
"""


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def run_mostly_in_a_worker(path, monkeypatch, runs):
    """This process does one run, and the worker all the others."""
    pools, start = [], sweep_local.WorkerPool.__init__
    monkeypatch.setattr(sweep_local, "_RUNS_PER_WORKER", 1)
    monkeypatch.setattr(
        sweep_local.WorkerPool,
        "__init__",
        lambda self, *given: (start(self, *given), pools.append(self))[0],
    )
    here, run = [], Runner.run

    def slowly(self, job):
        here.append(job["run"])
        wait_for(lambda: not pools[0]._jobs)
        return run(self, job)

    monkeypatch.setattr(Runner, "run", slowly)
    result = kf.run(path, workers=2)
    assert len(here) <= 1 and len(result.table) == runs
    return result


def test_a_worker_gives_the_same_table(tmp_path, monkeypatch):
    text = 'case = "ieee30"\nload_noise = 0.05\nline_limits = false\nsweep.outage = "units"'
    alone = kf.run(write(tmp_path, text), workers=1)
    shared = run_mostly_in_a_worker(tmp_path / "study.toml", monkeypatch, 7)
    assert shared.to_dict() == alone.to_dict()
    assert shared.results[5].cost == alone.runs.cost[6]


def test_a_dead_worker_is_replaced_and_a_deadly_run_is_a_row(tmp_path, monkeypatch):
    path = write(tmp_path, many_draws(20))
    expected = kf.run(path, workers=1).table.records()
    dying = f"""
import os, pathlib, sys
sys.path[:] = sys.argv[1:]
from kronflow.studies.scenarios.sweep_worker import Runner, serve
run, mark = Runner.run, pathlib.Path({str(tmp_path / "died")!r})
def dying(self, job):
    if job["run"] == 9 or (job["run"] == 5 and not mark.exists()):
        mark.touch()
        os._exit(9)
    return run(self, job)
Runner.run = dying
serve()
"""
    monkeypatch.setattr(sweep_local, "_START", dying)
    found = run_mostly_in_a_worker(path, monkeypatch, 20).table.records()
    assert (found[8]["status"], "died twice" in found[8]["reason"]) == ("error", True)
    assert found[:8] + found[9:] == expected[:8] + expected[9:]


def test_a_tiny_sweep_starts_no_worker(tmp_path, monkeypatch):
    started = []
    monkeypatch.setattr(sweep_local, "_spawn", lambda: started.append(1))
    monkeypatch.setattr(sweep_local, "_SLOW_SWEEP_SECONDS", 600)
    kf.run(write(tmp_path, many_draws(4)), workers=4, progress=lambda _: time.sleep(0.06))
    assert not started


def test_workers_that_cannot_start_lose_no_run(tmp_path, monkeypatch):
    monkeypatch.setattr(sweep_local, "_START", "raise SystemExit(1)")
    result = kf.run(
        write(tmp_path, many_draws(100)), workers=2, progress=lambda _: time.sleep(2e-3)
    )
    assert result.runs.status.isin(["optimal", "infeasible"]).sum() == 100


@posix_only
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_a_stopped_script_leaves_no_process_and_loses_nothing(tmp_path, stop):
    path, out = write(tmp_path, many_draws(100)), tmp_path / "out"
    script = STALLING_SCRIPT + f"kf.run({str(path)!r}, out={str(out)!r}, workers=2, progress=stall)"
    command = [sys.executable, write(tmp_path, script, "script.py")]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as process:
        try:
            journal = out / JOURNAL
            wait_for(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 30)
            (worker,) = psutil.Process(process.pid).children()
            done = journal.read_bytes().count(b"\n") - 1
            send = os.killpg if stop == "SIGINT" else os.kill
            send(process.pid, getattr(signal, stop))
            process.communicate(timeout=60)
        finally:
            process.kill()

    def gone():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(gone)
    resumed = kf.run(path, out=out, workers=1)
    assert done <= resumed.resumed < 100
    saved = json.loads((out / "result.json").read_text())
    assert saved == kf.run(path, workers=1).to_dict()


def test_a_dask_cluster_gives_the_same_table(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed", reason="Dask is an optional extra")
    write(tmp_path, "unit,c1\n1,7.5\n", "dear.csv")
    path = write(tmp_path, 'units = "dear.csv"\n' + many_draws(40))
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    ) as cluster:
        result = kf.run(path, out=tmp_path / "out", scheduler=cluster.scheduler_address)
        monkeypatch.setattr(sweep_plan, "file_digest", lambda _: "not what the workers see")
        with pytest.raises(kf.InputError, match=r"lacks .*dear\.csv"):
            kf.run(path, scheduler=cluster.scheduler_address)
        monkeypatch.undo()
    assert result.to_dict() == kf.run(path, workers=1).to_dict()


@pytest.mark.parametrize("lost", ["workers", "scheduler"])
def test_a_sweep_that_loses_its_cluster_stops_and_resumes(tmp_path, monkeypatch, caplog, lost):
    distributed = pytest.importorskip("distributed", reason="Dask is an optional extra")
    for name in ("_WORKER_SECONDS", "_POLL_SECONDS", "_FETCH_SECONDS", "_CONNECT_SECONDS"):
        monkeypatch.setattr(sweep_dask, name, 0.5)
    monkeypatch.setattr(sweep_dask, "_MOST_SUBMITTED", 4)
    path, out = write(tmp_path, many_draws(20)), tmp_path / "out"
    with distributed.LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    ) as cluster:

        def lose(progress):
            if progress.done == 5:
                cluster.scale(0) if lost == "workers" else cluster.close()
                wait_for(lambda: not cluster.workers)

        words = "workers of the Dask cluster are gone" if lost == "workers" else "cluster failed"
        with pytest.raises(kf.KronflowError, match=f"{words}.*resumes"):
            kf.run(path, out=out, scheduler=cluster.scheduler_address, progress=lose)
    assert ("The sweep waits" in caplog.text) == (lost == "workers")
    resumed = kf.run(path, out=out, workers=1)
    assert 5 <= resumed.resumed < 20
    assert resumed.to_dict() == kf.run(path, workers=1).to_dict()


def test_without_dask_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(kf.InputError, match=r"pip install"):
        kf.run("sigma", scheduler="unused")
