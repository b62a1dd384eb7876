"""Estimators for readings or labels at nodes, at one moment."""
