"""The experiment file: its tables, their defaults and their limits."""
