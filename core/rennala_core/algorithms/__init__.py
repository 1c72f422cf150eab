"""Runs a `rennala.Algorithm`, for the real server, the simulator and `verify`.

Read `engine.py` first, which calls the user's code, and then `results.py`, which is the workers'
side. `coordinator.py` hands the engine's jobs to whichever workers are present.
"""
