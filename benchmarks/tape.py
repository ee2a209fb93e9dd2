"""What each hand-made piece of the engine is worth, beside the plain way to do its job.

python benchmarks/tape.py [vectors] [references] [optimisers]
"""

import math
import sys
import time
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import patch

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import bayesfish as bf
from bayesfish.inference import native
from bayesfish.inference.density import curvature
from bayesfish.inference.laplace import Marginal
from bayesfish.inference.optimize import bfgs, maximize
from bayesfish.inference.tape import interpreter
from bayesfish.inference.tape.vector_math import LANES

DATA = Path(__file__).resolve().parents[2] / "shared/data"


def problem(model, stock):
    if stock == "plaice":
        found = bf.read_stock(DATA / "plaice/ple4.RData", indices=DATA / "plaice/ple4.index.RData")
        return bf.model(model)._problem(found)
    return bf.model(model)._problem(bf.read_stock(DATA / stock))


def compare(title, ours, plain, count, repeats=40):
    """The median CPU time of each, by turns, for one of the `count` gradients that a call makes."""
    times = np.zeros((repeats, 2))
    for turn, which in np.ndindex(times.shape):
        began = time.process_time()
        (ours, plain)[which]()
        times[turn, which] = 1e6 * (time.process_time() - began) / count
    with_it, without = np.median(times, axis=0)
    print(f"{title:52} {with_it:6.1f} us a gradient, and {without:6.1f} without")


def interpreter_with(**replacements):
    """The interpreter's kernels, compiled anew with other functions under these names."""
    names = vars(interpreter) | replacements
    for name, kernel in vars(interpreter).items():
        if getattr(kernel, "__module__", "") == interpreter.__name__ and hasattr(kernel, "py_func"):
            function = types.FunctionType(kernel.py_func.__code__, names)
            options = {key: kernel.targetoptions[key] for key in ("fastmath", "error_model")}
            names[name] = numba.njit(**options)(function)
    return types.SimpleNamespace(**names)


@numba.njit(fastmath={"contract"})
def multiply_add_in_a_loop(work, result, a, b, c):
    lanes = np.uint64(LANES)
    for lane in range(lanes):
        x, y, z = work[a * lanes + lane], work[b * lanes + lane], work[c * lanes + lane]
        work[result * lanes + lane] = z if (x == 0) | (y == 0) else x * y + z


def vectors():
    library = interpreter_with(
        exp_less=numba.njit(lambda x, less: math.expm1(x) if less else math.exp(x)),
        log_of=numba.njit(lambda x: math.log(x)),
    )
    looped = interpreter_with(multiply_add_lanes=multiply_add_in_a_loop)
    for model, stock in (("a4a", "plaice"), ("state-space", "cod")):
        bound = problem(model, stock)
        program, rows = bound.graph.posterior.program, np.tile(bound.start(), (64, 1))

        def one_by_one(kernels, program=program, rows=rows):
            return lambda: [kernels.run(program, row) for row in rows]

        def together(kernels, program=program, rows=rows):
            return lambda: kernels.run_rows(program, rows)

        compare(f"Our exp and log, {stock}", one_by_one(interpreter), one_by_one(library), 64)
        compare(f"Vectors of points, {stock}", together(interpreter), together(looped), 64)


@intrinsic
def counted_arrays(_, memory):
    """As `native.packed_arrays`, for arrays that have kept their owners."""

    def load(context, builder, signature, given):
        place = cgutils.pointer_add(builder, given[0], native._HEADER_BYTES)
        arrays = context.unpack_value(builder, signature.return_type, place)
        context.nrt.incref(builder, signature.return_type, arrays)
        return arrays

    return memory.dtype(memory), load


def counting_c_function(function, signature):
    names = function.__globals__ | {"packed_arrays": counted_arrays}
    return numba.cfunc(signature, error_model="numpy")(types.FunctionType(function.__code__, names))


def references():
    """The sampler's density on two threads, which share any counts of references."""
    small = bf.model("a4a")._problem(bf.simulate_stock(seed=1, years=15, ages=5).stock)
    for stock, bound in (("a small stock", small), ("cod", problem("state-space", "cod"))):
        space = bound.for_sampling().space(np.random.default_rng(1))
        ours = space.density
        with patch.multiple(
            native,
            _unowned=lambda context, builder, kind, value: value,
            _pack=numba.njit(native._pack.py_func),
            c_function=counting_c_function,
        ):
            counted = space.density

        def on_two_threads(density, size=space.size):
            def chain(_):
                buffer = np.zeros(2 * size + 1)
                call_often(density._call, size, buffer.ctypes.data, density._address)

            with ThreadPoolExecutor(2) as pool:
                list(pool.map(chain, range(2)))

        runs = (lambda one=one: on_two_threads(one) for one in (ours, counted))
        compare(f"Arrays with no owner, {stock}", *runs, 4000, repeats=8)


@numba.njit(nogil=True)
def call_often(density, size, buffer, memory):
    for _ in range(2000):
        density(size, buffer, buffer + 8 * size, buffer + 16 * size, memory)


def report(title, search):
    began = time.process_time()
    values = [search() for _ in range(5)]
    print(f"{title:52} {200 * (time.process_time() - began):6.1f} ms, to {values[0]:.5f}")


def by_scipy(density, start, method, **settings):
    def loss(theta):
        value, gradient = density(theta)
        return min(-value, 1e10), -gradient

    return -minimize(loss, start, jac=True, method=method, **settings).fun


def optimisers():
    plaice = problem("a4a", "plaice")
    density, start = plaice.likelihood.density, plaice._first_start()
    report("Plaice by a4a: our Newton", lambda: maximize(density, start)[1])
    for method in ("L-BFGS-B", "BFGS"):
        report(f"    SciPy's {method}", lambda m=method: by_scipy(density, start, m))
    hessian = {"hess": lambda theta: curvature(density, theta)}
    report("    SciPy's trust-exact", lambda: by_scipy(density, start, "trust-exact", **hessian))

    cod = problem("sam", "cod")
    joint, theta = cod.likelihood.joint, cod.start()
    outer, first = theta[joint.inner :], Marginal(joint, theta)
    first(outer)
    guess = first.rough_covariance(first.best, cod.parts.variance[joint.inner :])

    def search_from(title, theta, guess, tolerance):
        def marginal():
            return Marginal(joint, theta)

        outer, options = theta[joint.inner :], {"hess_inv0": (guess + guess.T) / 2}
        report(f"{title}: our BFGS", lambda: bfgs(marginal(), outer, guess, 300, tolerance)[1])
        report("    SciPy's L-BFGS-B", lambda: by_scipy(marginal(), outer, "L-BFGS-B"))
        report(
            "    SciPy's BFGS, which has no bounds",
            lambda: by_scipy(marginal(), outer, "BFGS", options=options),
        )

    search_from("Cod by sam", first.best.theta, guess, 1e-8)
    optimum, rng = cod.likelihood.local_maximum(theta), np.random.default_rng(1)
    near = optimum.theta + 0.3 * optimum.spread(rng.standard_normal((1, theta.size)))[0]
    search_from("A refit, with the last covariance", near, np.linalg.inv(optimum.hessian), 1e-4)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (vectors, references, optimisers)}
    warnings.simplefilter("ignore", bf.BayesfishWarning)  # about the stocks' data
    with threadpool_limits(1), np.errstate(all="ignore"):
        for name in sys.argv[1:] or parts:
            parts[name]()
