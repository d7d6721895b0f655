"""The JAX program, which is the definition."""
