"""Sweep on a scheduler with two workers, killing one. Run it on loopback alone."""

import os
import subprocess
import sys
import time
from pathlib import Path

import nomagym

ADDRESS = "tcp://127.0.0.1:8786"
LOCAL = ["--host", "127.0.0.1", "--no-dashboard"]


def start(folder, *arguments):
    """Each process has a folder of its own, in which the sweep's relative paths mean nothing."""
    (folder := Path(folder).absolute()).mkdir(exist_ok=True)
    env = os.environ | {"TMPDIR": str(folder)}
    return subprocess.Popen([sys.executable, "-m", *arguments], cwd=folder, env=env)


nomagym.write_trace("cells.npz", list(map(nomagym.load_scenario("paper-12").sample, range(20))))
processes = [
    start(
        "scheduler", "distributed.cli.dask_scheduler", *LOCAL, "--dashboard-address", "127.0.0.1:0"
    )
]
try:
    for i in range(2):
        options = [*LOCAL, "--no-nanny", "--nthreads", "1"]
        processes.append(start(f"worker-{i}", "distributed.cli.dask_worker", ADDRESS, *options))
    options = [*sys.argv[1].split(), "--set", "trace=cells.npz", "--scheduler", ADDRESS]
    processes.append(sweep := start(".", "nomagym", "sweep", "--out", "out", *options))
    while sweep.poll() is None and not list(Path().glob("worker-0/nomagym-*/run.json")):
        time.sleep(0.05)
    processes[1].kill()
    sys.exit(sweep.wait(500))
finally:
    for process in processes:
        process.kill()
