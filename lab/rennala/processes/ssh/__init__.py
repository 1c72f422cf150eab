"""`rennala run --hosts`: an agent on each machine, which the launcher reaches by ssh."""
