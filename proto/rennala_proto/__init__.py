"""The wire: the .proto, its generated code, tensor framing and channel options."""
