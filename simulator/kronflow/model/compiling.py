"""Compile a function with numba, cached on disk where that is possible.

The cache only saves time, so no fault of it may stop a run or change a result.
"""

import hashlib
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, codegen, compiler, event

from kronflow.model.collector import collector_paused

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from kronflow([\w.]*) import (\([^)]*|.*)", re.MULTILINE)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once that there will be a wait. Loading from the cache raises no event."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("kronflow."):
            self.said = True
            logging.getLogger("kronflow").warning(
                "kronflow is compiling this part. That takes some seconds, on its first run only."
            )

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


class _CacheFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """numba writes the index before the code, so after a failed save the index can point to older
    code. Each file of code therefore says what it was compiled from.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        return stored[2] if stored and stored[:2] == (self._source_stamp, key) else None

    def _load_index(self) -> Any:
        try:
            return super()._load_index()
        except Exception:  # A damaged pickle fails in any way. The next save replaces it.
            return {}


class _TolerantCache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _source_digest(Path(function.__code__.co_filename))
        self._cache_file = _CacheFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # As for the index.
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(OSError):  # The disk is full, or has become read-only.
            super().save_overload(signature, data)


@cache
def _source_digest(file: Path) -> str:
    """Of a file and all that it imports from kronflow. numba looks at the file alone, although
    the functions and constants of the others are compiled into it.
    """
    digest, files = hashlib.sha256(), [file]
    for path in files:
        source = path.read_bytes()
        digest.update(source)
        for module, names in _IMPORT.findall(source):
            place = _PACKAGE.joinpath(*module.decode().split("."))
            inner = (place / name.decode() for name in re.findall(rb"\w+", names))
            imported = (stem.with_suffix(".py") for stem in (place, *inner))
            files += [other for other in imported if other not in files and other.is_file()]
    return digest.hexdigest()


class _Library(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Leaves unoptimised the wrapper that unpacks a function's arguments from Python.

    Optimising it takes a sixth of a kernel's compile time, and saves under 0.1 microseconds a call.
    """

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")  # LLVM requires it beside optnone.
                    function.attributes.add("optnone")
        super().add_ir_module(module)


class _Compiler(compiler.Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with collector_paused():
            return super().compile_extra(function)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(pipeline_class=_Compiler, **options)(function)
        with suppress(RuntimeError, OSError):  # No folder may be written to, or no source is there.
            dispatcher._cache = _TolerantCache(function)
        return dispatcher

    return decorate


kernel = compiled(
    error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True, no_rewrites=True, _nrt=False
)
"""For plain loops that allocate no arrays, and so need no reference counts.

They compile much faster. So do kernels that are called from Python and not from each other, as
numba optimises a function again inside each of its callers.
"""
