"""The implementation of the estimators in `tyler_jax.sklearn` and `tyler_jax.skfolio`."""
