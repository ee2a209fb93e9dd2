"""How a density is handed to nutpie. All use of its private names is here.

Its public way in takes a Python function, which holds the GIL. Its private class for PyMC models
takes a C function, so chains run side by side. Where that class has changed, the public way serves.
"""

import sys
import warnings
from collections.abc import Callable, Iterable
from dataclasses import fields
from importlib import import_module
from itertools import count
from types import ModuleType
from typing import Any

import numpy as np

from bayesfish._types import Array
from bayesfish.errors import BayesfishWarning
from bayesfish.inference.density import Density
from bayesfish.inference.native import NativeDensity, draw_recorder

Start = Callable[[int], Array]
Count = Callable[[], int]


class _ArviZLater(ModuleType):
    """Stands in for ArviZ while nutpie is imported, and hands on to it from then on.

    ArviZ takes two seconds to import, and nutpie needs it only for a form of result that we skip.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return Any if sys.modules.get("arviz") is self else getattr(import_module("arviz"), name)


def import_nutpie() -> Any:
    stand_in = _ArviZLater("arviz")
    try:
        sys.modules.setdefault("arviz", stand_in)
        import nutpie
        import nutpie.compiled_pyfunc
    finally:
        if sys.modules.get("arviz") is stand_in:
            del sys.modules["arviz"]
    return nutpie


def all_draws(trace: Any, statistics: Iterable[str]) -> dict[str, Array]:
    """The points, as "z", and these statistics, by chain and draw, with the warm-up first."""
    table = import_module("pyarrow").record_batch
    points, others = ([*map(table, chains)] for chains in trace.get_arrow_trace())
    found = {
        name: np.stack([one[name].to_numpy(zero_copy_only=False) for one in others])
        for name in statistics
    }
    each = [one["z"].flatten().to_numpy().reshape(one.num_rows, -1) for one in points]
    return found | {"z": np.stack(each)}


def start_sampler(
    density: Density, size: int, first_point: Start, cores: int, **settings: Any
) -> tuple[Any, Count]:
    """The running sampler, and a function that counts its draws so far."""
    # nutpie's blocking call would swallow Ctrl-C and return part of the chains.
    nutpie, settings = import_nutpie(), settings | {"progress_bar": False, "blocking": False}
    settings["return_raw_trace"] = True
    if isinstance(density, NativeDensity):
        try:
            model, done = _native_model(density, first_point)
            return nutpie.sample(model, cores=cores, **settings), done
        except (ImportError, AttributeError, TypeError) as error:
            warnings.warn(
                f"nutpie {nutpie.__version__} does not take compiled densities as expected "
                f"({error}), so the chains run one at a time. The draws are as good. For speed, "
                "install the version of nutpie that bayesfish asks for.",
                BayesfishWarning,
                stacklevel=1,
            )
    # Threads that need Python lose more by passing the GIL than they gain.
    model, done = _python_model(density, size, first_point)
    return nutpie.sample(model, cores=1, **settings), done


def _python_model(density: Density, size: int, first_point: Start) -> tuple[Any, Count]:
    counter, done = count(1), 0

    def record(z: Array) -> dict[str, Array]:
        nonlocal done
        done = next(counter)
        return {"z": z}

    model = import_nutpie().compiled_pyfunc.from_pyfunc(
        size,
        lambda: density,
        lambda *seeds: record,
        [np.dtype("float64")],
        [(size,)],
        ["z"],
        make_initial_point_fn=first_point,
    )
    return model, lambda: done


def _native_model(density: NativeDensity, first_point: Start) -> tuple[Any, Count]:
    """What nutpie makes of a PyMC model, with our C function in the place of the graph's."""
    kind, size = import_module("nutpie.compile_pymc").CompiledPyMCModel, density.size
    parts = {
        "compiled_logp_func": density.compiled,
        "compiled_expand_func": draw_recorder(),
        "initial_point_func": first_point,
        "user_data": density.memory,
        "n_expanded": size,
        "shape_info": (["z"], [slice(size)], [(size,)]),
        "dims": {},
        "_n_dim": size,
        "_shapes": {"z": (size,)},
        "_coords": {},
    }
    unused = {field.name: None for field in fields(kind)}
    return kind(**unused | parts), lambda: density.draws
