"""Refuse a pickle from another version before any of its contents are read, since they may mean something else."""

import importlib
import pickle
from typing import Any


class OfOneVersion:
    """A class whose pickles begin with the package's version. Its constructor must take arguments."""

    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        # Only a pickle from before versions were recorded asks for an empty instance.
        if not arguments and not named:
            raise _refusal("0.1.0")
        return super().__new__(cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (package_version(), type(self).__module__, type(self).__name__), vars(self)


def restore(version: str, module: str, name: str) -> Any:
    """Pickles name this function, so it must keep its place and its first argument in every version."""
    if version != package_version():
        raise _refusal(version)
    return object.__new__(getattr(importlib.import_module(module), name))


def package_version() -> str:
    return str(importlib.import_module(__name__.partition(".")[0]).__version__)


def _refusal(version: str) -> pickle.UnpicklingError:
    return pickle.UnpicklingError(
        f"This pickle was made by jcltmle {version}, and this is jcltmle {package_version()}. A model or its results "
        f"open only in the version that made them. Fit the model again, or install {version} to open it. For what "
        "lasts, save results.report() or results.tables()."
    )
