"""Checks a mail against KIM's S/MIME profile while it streams in (A_2146-03).

`check` leads the way: the header goes to `fields`, the body through `transfer` to `cms`.
"""

from kimfd.mail.profile.ber import MAX_NESTING
from kimfd.mail.profile.check import ProfileCheck
from kimfd.mail.profile.faults import Fault, Violation

__all__ = ["MAX_NESTING", "Fault", "ProfileCheck", "Violation"]
