"""Builds the pages of the site that are generated: see `hooks`."""
