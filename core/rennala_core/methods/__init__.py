"""When to step, and on which gradients. Each method is one class, run by both drivers."""
