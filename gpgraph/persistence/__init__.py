"""Saved models: the file, the schema of what it holds, and the upgrade of each earlier format."""
