"""List the cases that are compiled, and the limits on their memory and kernel launches."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

import tyler_jax as tj
from tyler_jax.flax import Whitening

from ..workloads import TABLE, Workload


class Case(NamedTuple):
    """One call of `solve` or of a `model`, or of its gradient, to compile."""

    name: str
    workload: Workload
    options: Mapping[str, Any]
    dtype: str = "float32"
    gradient: bool = False
    sharded: bool = False
    """Whether to split the batch, or the rows if there is no batch, over four devices."""
    model: Callable[..., tuple[jax.Array, Any]] | None = None
    """A function to call in place of `solve`. It returns a loss, and its other results."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for size in self.workload[1:] if size)

    def function(self) -> Callable[[jax.Array], Any]:
        if self.model is not None:
            model = functools.partial(self.model, **self.options)
            return jax.value_and_grad(model, has_aux=True) if self.gradient else model

        def fit(X: jax.Array) -> tj.Result:
            return tj.solve(X, **self.options)

        return jax.value_and_grad(lambda X: abs(fit(X).Q).sum()) if self.gradient else fit


def _sized(batch: int | None, n: int, p: int) -> Workload:
    return Workload("", batch, n, p)


ONE, BATCH = _sized(None, 2600, 50), _sized(100, 128, 12)
WIDE = _sized(None, 32, 512)
RADAR, MORE_RADAR = _sized(10_000, 49, 3), _sized(100_000, 49, 3)

# The most that a figure may be, for a shape and a case's name.
BUDGETS = {
    (ONE.shape, "auto"): {"launches": 39},
    (ONE.shape, "gafw"): {"launches": 62},
    **{(RADAR.shape, name): {"tpu memory": 6} for name in ("auto", "gafw")},
    **{(MORE_RADAR.shape, name): {"tpu memory": 8} for name in ("auto", "gafw")},
}


def _both_variants(workloads: list[Workload]) -> list[Case]:
    return [
        Case(name, w, {"variant": name}, "complex64" if "complex" in w.name else "float32")
        for w in workloads
        for name in ("auto", "gafw")
    ]


def budgeted() -> list[Case]:
    """Return the cases that have a limit in `BUDGETS`."""
    return _both_variants([ONE, RADAR, MORE_RADAR])


def workloads() -> list[Case]:
    others = [w for w in TABLE if w.name not in ("contaminated", "radar windows")]
    return _both_variants([*others, _sized(1000, 128, 8), _sized(256, 500, 32)])


_GAPS = {"nan_policy": "marginalize"}
_T = {"family": tj.StudentT(4.0), "location": "joint"}
_SHRUNK = {"shrinkage": 0.1, "location": "median"}
_CV = {"shrinkage": "cv", "location": "median", "normalize": "gaussian"}
# `progress` is not among them: JAX lowers a host callback only for a device that is present.
_OPTIONS: dict[str, dict[str, Any]] = {
    **{name: {"variant": name} for name in ("fw", "afw", "fpi")},
    "the paper's GAFW": {"variant": tj.GAFW(directions=1, line_search=False)},
    "16 directions": {"variant": tj.GAFW(directions=16), "precondition": False},
    "weights space": {"variant": tj.Anderson(mixing="weights")},
    "joint": {"location": "joint", "normalize": "det"},
    "t, fitted df": {"family": tj.StudentT("auto"), "location": "joint"},
    "Huber": {"family": tj.Huber(), "location": "median", "normalize": "gaussian"},
    "diagonal target": {"shrinkage": "auto", "target": "diagonal", "location": "median"},
    "matrix target": {"shrinkage": 0.1, "target": np.eye(ONE.p, dtype=np.float32) + 1},
    "nonlinear": {"shrinkage": "nonlinear", "normalize": "variance"},
    "mean, weighted, nonlinear": {
        "location": "mean",
        "shrinkage": "nonlinear",
        "normalize": "gaussian",
        "weights": np.linspace(0.1, 1, ONE.n, dtype=np.float32),
    },
    "omit, rank": {"nan_policy": "omit", "rank": "auto"},
    "given rank": {"rank": 5, "weights": np.arange(ONE.n, dtype=np.float32) % 3},
    "start, history": {"init": np.eye(ONE.p, dtype=np.float32), "history": True},
    "marginalize": _GAPS,
}


def _layer(X: jax.Array, **options: Any) -> tuple[jax.Array, Any]:
    layer = Whitening(X.shape[-1], **options)
    return abs(layer(X)).sum(), nnx.state(layer)


def _mixture_step(X: jax.Array) -> tuple[jax.Array, Any]:
    weights = jax.nn.softmax(X[:, :4].T, axis=0)
    fit = tj.solve(X, family=tj.StudentT("auto"), location="joint", weights=weights)
    return jax.nn.logsumexp(fit.log_prob(X), 0).sum(), fit.sample(jax.random.key(0), 100)


_LAYER = Case("Whitening, gradient", _sized(None, 256, 64), {}, gradient=True, model=_layer)


def models() -> list[Case]:
    """Return a training pass of the whitening layer, and a step of EM for a mixture."""
    return [
        _LAYER,
        _LAYER._replace(name="Whitening, gafw, gradient", options={"variant": "gafw"}),
        _LAYER._replace(name="Whitening, sharded, gradient", sharded=True),
        _LAYER._replace(
            name="Whitening, bfloat16, clip, gradient",
            workload=_sized(32, 1024, 256),
            options={"clip": 3},
            dtype="bfloat16",
        ),
        Case("four t components, log_prob, sample", ONE, {}, model=_mixture_step),
    ]


def _structured(X: jax.Array, **options: Any) -> tuple[jax.Array, Any]:
    fit = tj.solve_structured(X, **options)
    return fit.mahalanobis(X[..., :1, :]).sum(), fit


def _with_structure(name: str, workload: Workload, structure: Any, **options: Any) -> Case:
    dtype = "float32" if isinstance(structure, tj.Factor) else "complex64"
    return Case(name, workload, {"structure": structure, **options}, dtype, model=_structured)


_FACTOR = _with_structure(
    "Factor(10), median", _sized(None, 2000, 20_000), tj.Factor(10), location="median"
)
_KRONECKER = _with_structure("Kronecker(4, 8), complex", _sized(1000, 16, 32), tj.Kronecker(4, 8))
_TOEPLITZ = _with_structure("Toeplitz, complex", _sized(1000, 32, 16), tj.Toeplitz())


def structures() -> list[Case]:
    """Return each structure alone and with its gradient, and a factor model of sharded rows."""
    plain = [_FACTOR, _KRONECKER, _TOEPLITZ]
    return [
        *plain,
        *(case._replace(name=f"{case.name}, gradient", gradient=True) for case in plain),
        _FACTOR._replace(name=f"{_FACTOR.name}, sharded", sharded=True),
        _with_structure("Factor(5), t, joint, shrunk", ONE, tj.Factor(5), shrinkage=0.1, **_T),
    ]


def combined() -> list[Case]:
    """Return a few cases that each combine many options, so that CI covers much in little time."""
    return [
        Case("complex, gafw, gradient", BATCH, {"variant": "gafw"}, "complex64", gradient=True),
        Case("wide, cv, median, gradient", WIDE, _CV, gradient=True),
        Case("t, joint, gaps", BATCH, _T | _GAPS),
        Case("gafw, shrunk, t, joint", BATCH, _T | {"variant": "gafw", "shrinkage": 0.1}),
        Case("sharded, shrunk, median, gradient", ONE, _SHRUNK, gradient=True, sharded=True),
        _LAYER,
        _FACTOR,
        _KRONECKER,
        _TOEPLITZ,
    ]


def frank_wolfe() -> list[Case]:
    """Return cases of the Frank-Wolfe variants with other equations than Tyler's own."""
    gafw, exact = {"variant": "gafw"}, {"variant": tj.GAFW(directions=1, line_search=False)}
    fitted_t = {"family": tj.StudentT("auto"), "location": "joint"}
    huber = {"family": tj.Huber(), "shrinkage": 0.1, "target": "diagonal"}
    return [
        Case("gafw, shrunk", ONE, gafw | {"shrinkage": 0.1}),
        Case("gafw, t, fitted df, joint", ONE, gafw | fitted_t),
        Case("gafw, Huber, diagonal target", ONE, gafw | huber),
        Case("gafw, complex, gaps", BATCH, gafw | _GAPS, "complex64"),
        Case("gafw, shrunk, median, gradient", _sized(64, 256, 32), gafw | _SHRUNK, gradient=True),
        Case("gafw, sharded, t, joint", ONE, gafw | _T, sharded=True),
        Case("gafw, wide", WIDE, gafw | {"shrinkage": 0.1}),
        Case("the paper's GAFW, shrunk", ONE, exact | {"shrinkage": 0.1}),
        Case("afw, t, joint", ONE, {"variant": "afw"} | _T),
        Case("afw, wide", WIDE, {"variant": "afw", "shrinkage": 0.1}),
    ]


def options() -> list[Case]:
    return [
        *(Case(name, ONE, chosen) for name, chosen in _OPTIONS.items()),
        Case("marginalize", _sized(None, 40_000, 200), _GAPS),
        Case("marginalize, gradient", ONE, _GAPS, gradient=True),
        Case("gradient", ONE, {}, gradient=True),
        Case("gradient", RADAR, {}, gradient=True),
        Case("shrunk, median, gradient", _sized(500, 128, 8), _SHRUNK, gradient=True),
        Case("t, joint, gradient", _sized(64, 256, 32), _T, gradient=True),
        Case("sharded, gafw", _sized(None, 40_000, 200), {"variant": "gafw"}, sharded=True),
        Case("sharded", RADAR, {}, sharded=True),
        Case("wide, complex, t, joint", _sized(8, 32, 256), _T | {"shrinkage": "cv"}, "complex64"),
        Case("wide, nonlinear", WIDE, {"shrinkage": "nonlinear", "location": "median"}),
        Case("float64", ONE, {}, "float64"),
        Case("complex128", ONE, {}, "complex128"),
    ]
