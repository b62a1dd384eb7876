"""One parser per file format. Each gives typed cells or edges, and decides nothing about what they mean."""
