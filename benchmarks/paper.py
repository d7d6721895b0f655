"""Repeat the experiments of Danon and Garber's section 5, and draw them."""

import functools
import itertools
import json
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import tyler_jax as tj

from . import measure, output, paper_report, reference
from .workloads import Workload

N, P = 2500, 50
DISTRIBUTIONS = {
    "contaminated": tj.datasets.contaminated_gaussian,
    "Student-t": tj.datasets.student_t,
}


class Method(NamedTuple):
    """A solver in the experiment, with the number of steps for which it runs."""

    solver: Any
    steps: int
    cost: int | None
    """The cost of a step by the paper's measure, or None for a method that is not in the paper."""

    @property
    def passes(self) -> int:
        """Count a step's products with the data: two for each Lanczos step, and two more."""
        if self.solver == tj.GAFW():  # Two for the gradient, and one along the leading direction.
            return 3
        return 2 * getattr(self.solver, "lanczos_steps", 0) + 2


METHODS = {
    "FW": Method(tj.FW(), 5000, 1),
    "AFW": Method(tj.AFW(), 5000, 1),
    "GAFW": Method(tj.GAFW(directions=1, line_search=False), 5000, 1),
    "FPI": Method(tj.FPI(), 1500, P),
    "GAFW, tuned": Method(tj.GAFW(), 300, None),
    "Anderson": Method(tj.Anderson(), 40, None),
}


@functools.partial(jax.jit, static_argnums=0)
def advance(solver: Any, problem: tj.Problem, state: Any, steps: int) -> Any:
    """Return the state after `steps` more steps, in a compiled loop."""
    return jax.lax.fori_loop(0, steps, lambda _, state: solver.step(problem, state), state)


def start(solver: Any, X: np.ndarray) -> tuple[tj.Problem, Any]:
    """Start from the sample covariance, with no preconditioning."""
    problem = tj.Problem.from_samples(X)
    return problem, solver.init(problem, X.T @ X)


def iterates(solver: Any, X: np.ndarray, stops: list[int]) -> Iterator[np.ndarray]:
    """Yield Q after each of the step counts in `stops`."""
    problem, state = start(solver, X)
    for done, stop in itertools.pairwise([0, *stops]):
        state = advance(solver, problem, state, stop - done)
        yield np.asarray(state.Q)


def draws(distribution: str) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the seeds and data of the draws that have an estimator."""
    for seed in itertools.count():
        X = DISTRIBUTIONS[distribution](seed, N, P)
        if np.unique(X, axis=0, return_counts=True)[1].max() < N / P:
            yield seed, X


def errors(X: np.ndarray, matrices: list[np.ndarray], best: np.ndarray) -> np.ndarray:
    """Return ‖Q − Q*‖₂ and f − f* for each Q, in NumPy."""
    gaps = np.array([reference.objective(X, Q) for Q in matrices]) - reference.objective(X, best)
    return np.array([np.linalg.norm(np.array(matrices) - best, 2, axis=(1, 2)), gaps])


def experiment(
    distribution: str, count: int, most_steps: int = 5000, only: Sequence[str] = ()
) -> dict[str, Any]:
    """Return each method's mean errors over `count` draws, and the costs of its steps."""
    seeds, data = zip(*itertools.islice(draws(distribution), count), strict=True)
    solutions = [np.asarray(tj.solve(X, tol=1e-12).Q) for X in data]
    curves = {}
    for name in only or METHODS:
        method = METHODS[name]
        last = min(method.steps, most_steps)
        stops = [0, *np.unique(np.geomspace(1, last, 70).round().astype(int)).tolist()]
        runs = [list(iterates(method.solver, X, stops)) for X in data]
        distance, gap = np.mean(list(map(errors, data, runs, solutions)), axis=0)
        if not gap[-1] < gap[0]:
            raise RuntimeError(f"{name} did not lower the objective on {distribution}")
        loop = functools.partial(advance, method.solver, *start(method.solver, data[0]), 30)
        seconds = measure.time_interleaved({name: loop}, 3)[name] / 30
        curves[name] = {
            "steps": stops,
            "distance": distance.tolist(),
            "gap": gap.tolist(),
            "step": {"cost": method.cost, "passes": method.passes, "ms": 1e3 * seconds},
        }
    after_250 = [next(iterates(tj.FPI(), X, [250])) for X in data]
    return {
        "skipped_draws": seeds[-1] + 1 - count,
        "worst_error_of_250_fpi_steps": float(
            np.linalg.norm(np.subtract(after_250, solutions), 2, axis=(1, 2)).max()
        ),
        "curves": curves,
    }


def with_exact_oracle(distribution: str, stops: list[int]) -> dict[str, dict[int, float]]:
    """Return the residuals on the speed benchmark's draw when Lanczos spans the whole space."""
    X = Workload(distribution, None, N, P).data()
    found = {}
    for kind in (tj.FW, tj.AFW, tj.GAFW):
        solver = kind(lanczos_steps=P, directions=1, line_search=False)
        residuals = [float(reference.residual(X, Q)) for Q in iterates(solver, X, stops)]
        found[kind.__name__] = dict(zip(stops, residuals, strict=True))
    return found


if __name__ == "__main__":
    quick, folder, only = output.options("benchmarks.paper", __doc__, tuple(METHODS))
    jax.config.update("jax_enable_x64", True)
    file = folder / "paper.json"
    results = json.loads(file.read_text())["experiments"] if only else {}
    for name in DISTRIBUTIONS:
        print(name, file=sys.stderr, flush=True)
        new = experiment(name, *((1, 20) if quick else (20, 5000)), only)
        if only:
            results[name]["curves"] |= new["curves"]
        else:
            exact = with_exact_oracle(name, [5] if quick else [250, 500, 5000])
            results[name] = new | {"exact_oracle": exact}
    saved = {"environment": measure.environment(), "experiments": results}
    file.write_text(json.dumps(saved) + "\n")
    for unit in paper_report.UNITS:
        paper_report.figure(results, unit).savefig(folder / f"paper_{unit}.png", dpi=100)
    print(paper_report.tables(results))
