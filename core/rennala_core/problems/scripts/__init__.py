"""Training scripts that know nothing of rennala, as factories."""
