"""Define the data sets that are timed."""

from typing import NamedTuple

import numpy as np

import tyler_jax as tj


class Workload(NamedTuple):
    """A named data set of n rows and p columns, or a batch of `batch` such data sets."""

    name: str
    batch: int | None
    n: int
    p: int

    @property
    def shape(self) -> str:
        return (f"{self.batch:,} of " if self.batch else "") + f"{self.n:,} × {self.p}"

    def data(self) -> np.ndarray:
        """Return the rows, which are Student-t except in the contaminated and stock workloads."""
        if self.name.startswith("contaminated"):
            outliers = int(0.94 * self.n / self.p)
            return tj.datasets.contaminated_gaussian(0, self.n, self.p, outliers=outliers)
        if self.name.startswith("stock returns"):
            return stock_returns()[-self.n :, : self.p].copy()
        X = tj.datasets.student_t(0, (self.batch or 1) * self.n, self.p)
        if self.name.startswith("complex"):  # The two parts of a row share its size.
            X = tj.datasets.student_t(0, len(X), 2 * self.p, correlation=0.0).view(complex)
            X = X @ np.linalg.cholesky(tj.datasets.toeplitz(self.p)).T
        return X.reshape(self.batch, self.n, self.p) if self.batch else X

    def odd_shape(self) -> "Workload":
        """Return a nearby shape with odd sizes."""
        batch = self.batch and int(0.93 * self.batch) | 1
        p = int(0.94 * self.p) | 1 if self.p > 3 else self.p + 2
        return self._replace(batch=batch, n=int(0.94 * self.n) | 1, p=p)


def stock_returns() -> np.ndarray:
    """Return the daily returns of the 20 S&P 500 stocks that ship with skfolio."""
    from skfolio.datasets import load_sp500_dataset

    prices = load_sp500_dataset().to_numpy()
    return prices[1:] / prices[:-1] - 1


TABLE = [
    Workload("Student-t", None, 2500, 50),
    Workload("contaminated", None, 2500, 50),
    Workload("stock returns", None, 8312, 20),
    Workload("large", None, 40_000, 200),
    Workload("tall", None, 1_000_000, 10),
    Workload("nearly square", None, 550, 500),
    Workload("wide", None, 2000, 1000),
    Workload("radar windows", 10_000, 49, 3),
    Workload("rolling windows", 2000, 128, 8),
    Workload("EEG epochs", 288, 500, 22),
    Workload("complex radar", 10_000, 32, 8),
]

QUICK = [Workload("contaminated", None, 301, 7), Workload("complex radar", 5, 32, 3)]
