"""Compile for a TPU v5e and an H100, on a machine that has neither."""
