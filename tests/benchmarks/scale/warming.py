"""`twistd`, except that equal password checks share one hashing while a file exists.

Ten thousand first logins take five minutes on two cores. Once the file is gone, a login that the
server has not remembered costs what it always does.
"""

import functools
import sys
from pathlib import Path

from twisted.scripts import twistd

from kimfd.accounts import passwords


def main():
    flag, real = Path(sys.argv.pop(1)), passwords.matches
    once = functools.cache(real)
    passwords.matches = lambda *pair: (once if flag.exists() else real)(*pair)
    twistd.run()


if __name__ == "__main__":
    main()
