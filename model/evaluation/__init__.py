"""Judging a model: metrics, test sets, baselines and figures."""
