"""Diagnose failed or doubtful fits, for errors and warnings that name a cause and a remedy."""
