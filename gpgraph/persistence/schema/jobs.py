"""What the commands keep with a model."""

from gpgraph.estimators.nodes.job import SavedJob
from gpgraph.persistence.records import Record

ENTRIES = [
    Record(
        "node job",
        SavedJob,
        rows="X",
        measurements="measurements",
        level="level",
        exposure="exposure_column",
        rates="rates",
        exceeds="exceeds",
    ),
]
