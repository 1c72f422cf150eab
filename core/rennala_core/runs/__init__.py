"""What is done with a whole run? Recording it, simulating it, and checking it afterwards."""
