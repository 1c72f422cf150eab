"""The signals that ask a process to stop."""

import signal


def stop_signals() -> list[signal.Signals]:
    """A closed terminal is one, unless the command was started under `nohup`."""
    hangs_up = signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *[signal.SIGHUP] * hangs_up]
