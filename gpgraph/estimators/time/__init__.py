"""Estimators for readings over time: panels, histories and streams."""
