"""The live page: a process of its own, between a browser and a server's operator RPCs."""
