"""What the tuning needs to know of the machine. Every choice gives a program valid anywhere."""

import jax


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def on_one_cpu() -> bool:
    """Tell whether cache-sized pieces pay: they starve an accelerator and cut across shards."""
    return on_cpu() and jax.device_count() == 1
