"""The decorators that turn annotated Python functions into cached machine code."""

import contextlib
import functools
import hashlib
import inspect
import logging
import math
import os
import pickle
import re
import sys
import tempfile
import threading
import time
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding
from numba import extending, types
from numba.core import compiler_lock, event
from numpy.typing import ArrayLike

_log = logging.getLogger(__name__)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[2]
_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# One float64 in a loop halves its vector width, so `float` means float32 in a kernel.
_SCALARS = {float: types.float32, int: types.int64, bool: types.boolean}
_COPIES_DATE_S = 1e9
_compiling = threading.RLock()

# Python's literals are 64 bits wide: kernels narrow them with these.
f32 = cast(Callable[[Any], float], numba.float32)
i32 = cast(Callable[[Any], int], numba.int32)
# An unsigned index spares Numba's test for a negative one.
u32 = cast(Callable[[Any], int], numba.uint32)


def narrowed(values: ArrayLike) -> list[Any]:
    """Numbers as float32 scalars. Numba narrows an argument, but not the fields of a tuple."""
    return list(np.asarray(values, np.float32).flat)


def inlined(function: _Function) -> _Function:
    """A helper of kernels, which the compiler folds into its callers. To Python it stays Python.

    Helpers are never left as calls: a call would go to whichever copy the process met first, and
    with fast maths the copies round differently, so a run that compiles would differ from the next.
    """
    return cast(_Function, extending.register_jitable(forceinline=True, **_OPTIONS)(function))


class Kernel(Generic[_Arguments, _Result]):
    """A function compiled once, for the types in its annotations. It runs without the GIL."""

    def __init__(self, function: Callable[_Arguments, _Result]) -> None:
        self._function = function
        self._compiled: Any = None
        self.__doc__ = function.__doc__

    def __call__(self, *arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        return cast(_Result, (self._compiled or self.load())(*arguments, **named))

    def load(self) -> Any:
        """Numba's dispatcher, read from the cache or compiled now."""
        with _compiling:
            if self._compiled is None:
                hints = typing.get_type_hints(self._function, include_extras=True)
                del hints["return"]
                signature = tuple(map(_numba_type, hints.values()))
                with event.install_listener("numba:compile", _CompileNotice()):
                    dispatcher = _compile(self._function, signature)
                dispatcher.disable_compile()
                self._compiled = dispatcher
        return self._compiled


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper of kernels that is written in LLVM instructions."""
    return cast(Callable[..., Any], extending.intrinsic(function))


def kernel(function: Callable[_Arguments, _Result]) -> Kernel[_Arguments, _Result]:
    """Declare a kernel. Its arguments are scalars, `arrays` types or named tuples of them."""
    return Kernel(function)


def load_kernels(*users: type) -> None:
    """Load the kernels that these classes can reach, so that no frame waits for the compiler.

    It follows the imports at the top of each module, whatever else the process has imported.
    """
    waiting, visited = [user.__module__ for user in users], set()
    while waiting:
        if (name := waiting.pop()) in visited or not name.startswith(_PACKAGE.name):
            continue
        visited.add(name)
        for value in list(vars(sys.modules[name]).values()):
            if isinstance(value, Kernel):
                value.load()
            elif module := inspect.getmodule(value):
                waiting.append(module.__name__)


def _numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if typing.get_origin(hint) is typing.Annotated:
        return hint.__metadata__[0]
    fields = typing.get_type_hints(hint, include_extras=True).values()
    return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)


def _compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Any:
    """Compile through the disk cache; a missing, damaged or full cache only costs time."""
    if root := _cache_root():
        try:
            dispatcher = _cached_dispatcher(function, root)
            try:
                _read_cache(dispatcher, signature)
                dispatcher.compile(signature)
            except (EOFError, pickle.UnpicklingError):  # as a power cut leaves it
                dispatcher.recompile()  # forgets the cached files
                dispatcher.compile(signature)
            return dispatcher
        except (OSError, RuntimeError):  # the second is Numba's, for a folder it cannot make
            _warn_of_no_cache()
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher.compile(signature)
    return dispatcher


def _read_cache(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    """Take cached machine code without setting the compiler up, as Numba itself would first.

    That costs each process 50 MB and a quarter of a second. Numba has no public way round it, so
    with a version that has other names inside, `compile` is left to read the cache.
    """
    with contextlib.suppress(AttributeError, ImportError), compiler_lock.global_compiler_lock:
        _name_runtime_functions()
        if found := dispatcher._cache._load_overload(signature, dispatcher.targetctx):
            dispatcher.add_overload(found)


@functools.cache
def _name_runtime_functions() -> None:
    """Tell LLVM where Numba's allocator is. A kernel holds the rest of the runtime itself."""
    from numba.core.runtime import _nrt_python

    for name, address in _nrt_python.c_helpers.items():
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


def _cached_dispatcher(function: Callable[..., Any], root: Path) -> Any:
    source = Path(function.__code__.co_filename)
    folder = root / _fingerprint(source)
    # Numba keys its cache by a source's path and date. With a copy's, every installation of the
    # same code shares one, and installing again compiles nothing.
    code = function.__code__.replace(co_filename=str(_kept_copy(source, folder)))
    twin = FunctionType(code, function.__globals__, closure=function.__closure__)
    twin.__qualname__ = function.__qualname__
    # Numba reads this setting while it decorates; other users of Numba keep their own.
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return numba.njit(nogil=True, cache=True, **_OPTIONS)(twin)
    finally:
        numba.config.CACHE_DIR = theirs


def _kept_copy(source: Path, folder: Path) -> Path:
    if not (copy := folder / source.name).exists():
        folder.mkdir(exist_ok=True)
        draft = folder / f"{os.getpid()}.draft"
        draft.write_bytes(source.read_bytes())
        os.utime(draft, (_COPIES_DATE_S, _COPIES_DATE_S))  # two processes may make it at once
        draft.replace(copy)
    return copy


@functools.cache
def _cache_root() -> Path | None:
    """The first folder that can be written; never the installation, which may be read-only."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    for folder in _cache_candidates(user):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        if folder.stat().st_uid == user:  # the cache holds code: trust no other user's
            return folder
    _warn_of_no_cache()
    return None


def _cache_candidates(user: int) -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, _PACKAGE.name)
    for home in (os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache")):
        if os.path.isabs(home):  # for a user with no home, "~" stays as it is
            yield Path(home, _PACKAGE.name)
    with contextlib.suppress(FileNotFoundError):  # a read-only system has no temporary folder
        yield Path(tempfile.gettempdir(), f"{_PACKAGE.name}-{user}")


@functools.cache
def _warn_of_no_cache() -> None:
    _log.warning(
        "Compiled kernels cannot be kept, so every start will be slow: set NUMBA_CACHE_DIR to a "
        "writable folder with free space."
    )


@functools.cache
def _fingerprint(source: Path) -> str:
    """A hash of a module and of the modules with kernel code that it imports.

    Numba notices a change in a kernel's own file, but not in a helper or constant from another.
    """
    text = source.read_bytes()
    digest = hashlib.sha256(text)
    for module in re.findall(rf"^from {_PACKAGE.name}\.([\w.]+) import", text.decode(), re.M):
        imported = _PACKAGE / f"{module.replace('.', '/')}.py"
        if not imported.is_file():  # a package, and those hold no code
            continue
        if (
            module.startswith("core.compute.")
            or b".compute.kernels import" in imported.read_bytes()
        ):
            digest.update(_fingerprint(imported).encode())
    return digest.hexdigest()[:16]


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the wait when a kernel is not in the cache."""

    last_given_s = -math.inf

    def on_start(self, event: Any) -> None:
        if time.monotonic() - _CompileNotice.last_given_s > 120:
            _CompileNotice.last_given_s = time.monotonic()
            _log.info("Compiling for this CPU: a minute or so, on the first run only.")

    def on_end(self, event: Any) -> None:
        """Numba requires this half of the interface too."""
