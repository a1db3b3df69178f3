import os
import subprocess
import sys


def test_compiled_code_loads_where_no_cache_can_be_written():
    code = (
        "from numba.core.caching import CacheImpl\n"
        "assert CacheImpl._locator_classes\n"
        "CacheImpl._locator_classes = []\n"  # as on a read-only install with no home folder
        "import kronflow.grid.kernels\n"
        "import kronflow.solvers.horizon.nonconvex.dual\n"
        "import kronflow.solvers.horizon.nonconvex.pairs\n"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_only_a_first_compilation_says_so(tmp_path):
    code = (
        "import numpy as np; from kronflow.grid.kernels import add_product\n"
        "add_product(np.zeros(1, int), np.zeros(0, int), np.zeros(0), np.eye(1), np.eye(1))\n"
    )
    fresh = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run([sys.executable, "-c", code], env=fresh, capture_output=True, check=True)
        for _ in range(2)
    )
    assert (first.stderr.count(b"is compiling"), second.stderr) == (1, b"")
