"""The built-in algorithms. Each file uses only the public interface, so that it can be copied.

In their docstrings n is the number of workers, S is `batch_size` and γ is `step_size`.
"""
