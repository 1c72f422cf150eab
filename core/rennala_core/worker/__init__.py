"""What a worker does with its jobs. The real worker and the simulator both drive this."""
