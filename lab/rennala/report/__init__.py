"""report.html: one file that opens offline, for one run or several."""

from rennala.report.page import write_report

__all__ = ["write_report"]
