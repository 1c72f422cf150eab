"""The run folder. docs/run-folder.md describes each file."""
