"""The benchmarks. Run `python -m benchmarks` and `python -m benchmarks.paper` in the checkout."""
