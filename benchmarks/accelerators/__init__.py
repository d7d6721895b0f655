"""Compile for a TPU v5e and an H100, without either."""
