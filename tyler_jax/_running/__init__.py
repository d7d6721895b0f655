"""`RunningEstimate`: Tyler's estimator for a stream, by one stochastic step for each batch."""
