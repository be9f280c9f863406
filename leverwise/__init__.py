"""Split a marketplace's weekly budget by what each extra dollar causes.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from leverwise.errors import InputError, LeverwiseError

if TYPE_CHECKING:
    from leverwise.api.calls import allocate, audit, backtest, check, design, fit, load, readout
    from leverwise.api.results import Model, Plan
    from leverwise.evaluation.backtest import Backtest
    from leverwise.evaluation.verdicts import Audit
    from leverwise.planning.design import Design

__all__ = [
    "Audit",
    "Backtest",
    "Design",
    "InputError",
    "LeverwiseError",
    "Model",
    "Plan",
    "allocate",
    "audit",
    "backtest",
    "check",
    "design",
    "fit",
    "load",
    "readout",
]

# Evidently and MLflow read these as they are imported, and otherwise report their use. MLflow
# ignores the customary DO_NOT_TRACK=1, which a user may have set, so it gets its own switch.
os.environ.setdefault("DO_NOT_TRACK", "true")
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
# OpenMP and OpenBLAS read these as torch and NumPy load. Their idle threads otherwise spin. On
# a shared machine that makes a fit, or the reading of a geo test, several times slower.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # the least: 2^4 cycles


def __getattr__(name: str) -> Any:
    """Import the API on first use, so that `leverwise --help` does not wait for pandas."""
    if name in __all__:
        return getattr(import_module("leverwise.api.calls"), name)
    raise AttributeError(f"module 'leverwise' has no attribute {name!r}")
