"""`rennala sweep`: each method at its best setting, under each condition, over several seeds."""
