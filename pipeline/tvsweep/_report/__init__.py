"""report.html: one file that shows a sweep, within a size and a time that are fixed beforehand."""

from tvsweep._report.build import build_report, write_report

__all__ = ["build_report", "write_report"]
