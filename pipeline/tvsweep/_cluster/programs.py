"""Questions to a site's own programs, which may be absent or may not answer."""

from __future__ import annotations

import subprocess

_ANSWER_SECONDS = 30


def ask(*command: str) -> subprocess.CompletedProcess[str] | None:
    try:
        return subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=_ANSWER_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired):
        return None


def output_of(*command: str) -> str:
    """The text that a program prints, which is empty if it fails."""
    answer = ask(*command)
    return answer.stdout if answer and not answer.returncode else ""
