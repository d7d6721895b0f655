"""Errors and warnings that name a cause and a remedy."""
