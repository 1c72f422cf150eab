"""The worker: its connection to the server, its throttle, and its compute thread."""
