"""One parser per file format. Each gives typed cells or edges, and decides nothing about what they mean."""

# The bytes with which the binary formats begin.
ZIP = b"PK\x03\x04"  # an xlsx workbook is a zip archive too
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
PARQUET = b"PAR1"
GEOPACKAGE = b"SQLite format 3\0"
SHAPEFILE = b"\x00\x00\x27\x0a"
