"""Helpers for JAX itself: devices, meshes, precision and control flow. None knows statistics."""
