"""`kind = "torch"`. Only this folder imports PyTorch."""
