"""Public functions that join the solvers and the analysis to storage."""
