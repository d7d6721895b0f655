"""The arithmetic of the whitening layer, as pure functions that know no neural network library."""
