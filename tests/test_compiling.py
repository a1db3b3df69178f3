import errno
import os
import shutil
import subprocess
import sys
import types
from functools import partial

import numba
import numpy as np
import pytest

from kronflow.model import compiling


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


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    """A package whose kernel adds a constant of another file. Each call is as a new process."""
    monkeypatch.setattr(compiling, "_PACKAGE", tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "kernel.py"
    source.write_text("def add(x):\n    return x + STEP\n'''\nfrom kronflow.steps import STEP\n'''")

    def call(step):
        (tmp_path / "steps.py").write_text(f"STEP = {step}")
        compiling._source_digest.cache_clear()
        module = types.ModuleType("kernel")
        monkeypatch.setitem(sys.modules, "kernel", module)
        module.STEP = step
        exec(compile(source.read_text(), source, "exec"), vars(module))
        add = compiling.compiled()(module.add)
        return add(1), "cached" if add.stats.cache_hits else "compiled"

    return call


def test_a_change_to_an_imported_file_is_compiled(kernel):
    assert [kernel(1), kernel(1), kernel(2)] == [(2, "compiled"), (2, "cached"), (3, "compiled")]


def test_a_change_to_the_simd_operations_reaches_the_cached_kernels(tmp_path):
    package = tmp_path / "kronflow"
    shutil.copytree(compiling._PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    code = (
        "import numpy as np; from kronflow.solvers.engines.kernels import add_squared_gradients\n"
        "total = np.zeros(1); add_squared_gradients(total, np.full((1, 4), 3.0), 1.0)\n"
        "print(*total)"
    )
    env = {**os.environ, "PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    run = partial(subprocess.check_output, [sys.executable, "-c", code], env=env, cwd=tmp_path)
    assert float(run()) == 3 * (3 * 3)
    lanes = package / "model" / "lanes.py"
    lanes.write_text(lanes.read_text().replace('"mul": "fmul"', '"mul": "fadd"'))
    assert float(run()) == 3 + 4 * (3 + 3)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 40])
def test_a_cache_that_is_empty_or_cut_short_is_rebuilt(kernel, tmp_path, ending, kept):
    kernel(1)
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:kept])
    assert [kernel(1), kernel(1)] == [(2, "compiled"), (2, "cached")]


def test_a_save_that_fails_half_way_leaves_no_stale_code(kernel, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    kernel(1)
    monkeypatch.setattr(compiling._CacheFiles, "_save_data", full)
    assert [kernel(2), kernel(2)] == [(3, "compiled")] * 2


def test_only_the_wrapper_of_a_kernel_is_left_unoptimised():
    @compiling.kernel
    def double(values):
        for k in range(len(values)):
            values[k] *= 2

    double._cache = numba.core.caching.NullCache()  # Cached code cannot be inspected.
    values = np.arange(3.0)
    double(values)
    assert values.tolist() == [0, 2, 4]
    functions = double.overloads[double.signatures[0]].library.get_defined_functions()
    is_unoptimised = {
        "cpython" in function.name: any(b"optnone" in words for words in function.attributes)
        for function in functions
    }
    assert is_unoptimised == {True: True, False: False}
