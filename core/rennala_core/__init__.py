"""The mathematics and the records of a run. Nothing here opens a socket or reads a clock."""
