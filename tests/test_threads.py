"""Test how the kernel limits its threads, and that results do not depend on their number.

`in_a_process.py` tests which threads are started and woken.
"""

import concurrent.futures
import os

import jax
import numpy as np
import pytest
from formulas import sample, with_gaps
from threadpoolctl import ThreadpoolController, threadpool_limits

import tyler_jax as tj
from tyler_jax import _cpu
from tyler_jax._cpu.threads import cgroup_quota

pytestmark = pytest.mark.kernel


def forced(count):
    """Return a context in which the kernel uses this many threads, however many cores there are."""
    return ThreadpoolController().select(internal_api="tyler_jax").limit(limits=count)


@pytest.mark.parametrize("variant", ["auto", "gafw"])
def test_the_same_bits_from_any_caller(variant):
    X = np.stack([sample(seed, 5000, 30) for seed in range(6)])

    def fit(x):
        return tj.solve(x, variant, location="joint", normalize="gaussian").Q

    expected = fit(X)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(fit, [*X] * 3)), [*expected] * 3)
    np.testing.assert_array_equal(jax.jit(fit)(X), expected)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((1, 9000, 45), {"variant": "gafw"}),
        ((1, 12_000, 60), {"location": "joint"}),
        ((1, 280_000, 4), {"location": "median", "normalize": "gaussian"}),
        ((1, 7000, 25), {"nan_policy": "marginalize"}),
        ((7, 2500, 30), {}),
        ((150, 49, 3), {"location": "joint"}),
    ],
    ids=str,
)
def test_the_same_bits_from_any_number_of_threads(shape, options):
    X = sample(0, shape[0] * shape[1], shape[2]).reshape(shape)
    X = with_gaps(X) if "nan_policy" in options else X
    results = []
    for count in (1, 2, 3, 11):
        with forced(count):
            results.append(tj.solve(X, **options))
    for result in results[1:]:
        jax.tree.map(np.testing.assert_array_equal, result, results[0])


def test_the_limits_combine(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    default = min(cores, cgroup_quota() or cores, 512)
    assert _cpu.kernel.threads() == default
    for api in (None, "blas"):
        with threadpool_limits(1, user_api=api):
            assert _cpu.kernel.threads() == 1
    for setting, expected in [
        ("1", 1),
        ("1,4", 1),
        ("999", default),
        ("0", default),
        ("x", default),
    ]:
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
        assert _cpu.kernel.threads() == expected
    try:
        _cpu.kernel.set_quota(1)
        assert _cpu.kernel.threads() == 1
    finally:
        _cpu.kernel.set_quota(cgroup_quota() or cores)


def test_a_jitted_program_does_not_hold_the_limit():
    with forced(437):
        text = jax.jit(lambda X: tj.solve(X).Q).lower(sample(0, 61, 5)).as_text()
    assert _cpu.FFI_NAME in text and "threads" not in text and "4.37" not in text


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "400000 100000"}, 4),
        ("0::/a/b", {"a/b/cpu.max": "5000 100000", "a/cpu.max": "400000 100000"}, 1),
        ("0::/", {"other/cpu.max": "100000 100000"}, None),
        (
            "3:cpu,cpuacct:/box\n0::/",
            {"cpu/cpu.cfs_quota_us": "200", "cpu/cpu.cfs_period_us": "100"},
            2,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, None),
        ("2:cpuset:/", {"cpu/cpu.cfs_quota_us": "200", "cpu/cpu.cfs_period_us": "100"}, None),
        ("nonsense", {}, None),
        (None, {}, None),
    ],
)
def test_a_cgroups_quota(tmp_path, groups, files, expected):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups} if groups else texts).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cgroup_quota(tmp_path) == expected
