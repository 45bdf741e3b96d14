"""The flags that say where independent tasks run."""

from rx_aue.cli.base import option, section

WORKERS = section(
    "Workers",
    option("jobs", "Local processes.  [default: one for each core]", int),
    option("scheduler", "Run on the Dask cluster at this address instead.", metavar="ADDRESS"),
)
