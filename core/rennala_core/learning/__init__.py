"""How does the model move? From a worker's gradients, over the wire, to the next point."""
