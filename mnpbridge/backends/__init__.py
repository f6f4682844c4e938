"""Who computes truncated moments and draws: Python, or R."""

from mnpbridge.backends.python import PythonBackend
from mnpbridge.backends.r import RBackend
from mnpbridge.core import checks

Backend = PythonBackend | RBackend


def resolve(backend: object) -> Backend:
    """The backend that "python", "r" or an instance stands for."""
    if isinstance(backend, Backend):
        return backend
    checks.one_of("backend", backend, ("python", "r"))
    return RBackend() if backend == "r" else PythonBackend()
