"""The server: the coordinator, driven by gRPC streams and the wall clock."""
