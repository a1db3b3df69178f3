"""A worker process: jobs come in and records go out, as lines of JSON."""

from __future__ import annotations

import gc
import json
import logging
import os
import queue
import signal
import threading

from kronflow.studies.scenarios.job import Runner


def serve() -> None:
    """The first line names the scenario's folder, and settings whose case is to be opened."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.disable(logging.WARNING)
    # The pipes get numbers of their own, out of the way of libraries that print or probe.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    lines: queue.SimpleQueue[str] = queue.SimpleQueue()

    def listen() -> None:
        for line in requests:
            lines.put(line)
        os._exit(0)  # The pipe closes however the parent ends, so no worker outlives it.

    threading.Thread(target=listen, daemon=True).start()
    folder, settings = json.loads(lines.get())
    runner = Runner(folder)
    runner.case(settings)
    # As on the command line: pandapower's million long-lived objects need no scanning.
    gc.freeze()
    gc.set_threshold(100_000)
    print("ready", file=replies, flush=True)
    while True:
        record, _ = runner.run(json.loads(lines.get()))
        print(json.dumps(record), file=replies, flush=True)
