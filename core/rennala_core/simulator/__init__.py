"""The paper's time-oracle protocol: the coordinator, driven in virtual time."""
