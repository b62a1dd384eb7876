"""Accuracy and speed beside peers. Run `python -m benchmarks --help`."""
