"""Sort our own refusals into a few causes, for the metrics."""

import re

_CAUSES = {
    "locked_out": r"Login refused: too many",
    "wrong_password": r"Login refused",
    "overload": r"Too many logins at once",
    "not_logged_in": r"Log in first",
    "too_large": r"^552 ",
    "profile_body": r"fdgerr_1",
    "profile_subject": r"fdgerr_2",
    "profile_version": r"fdgerr_3",
    "profile_content_type": r"fdgerr_4",
    "deregistered": r"^550 5\.7\.13 ",
    "sender": r"^550 .*[Ss]ender",
    "recipient": r"^550 ",
    "loop": r"^554 5\.4\.6 ",
}
_PATTERNS = [(cause, re.compile(pattern)) for cause, pattern in _CAUSES.items()]


def cause_of(reply: str) -> str:
    return next((cause for cause, pattern in _PATTERNS if pattern.search(reply)), "bad_command")
