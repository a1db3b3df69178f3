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
