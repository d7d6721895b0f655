"""Benchmarks. Run `python -m benchmarks` and `python -m benchmarks.paper` from the checkout."""
