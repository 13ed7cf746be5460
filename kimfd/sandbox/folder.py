"""The folder that a sandbox lives in."""

import fcntl
import hmac
import os
import secrets
from pathlib import Path

from kimfd.files import replace
from kimfd.services import StartError


class SandboxFolder:
    """Claims the folder for this process, and takes down the sign that a sandbox is ready."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.manifest = self.path / "sandbox.json"
        self.path.mkdir(0o700, parents=True, exist_ok=True)
        self._lock = os.open(self.path, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._lock)
            raise StartError(f"another sandbox is running in {self.path}") from None
        self.manifest.unlink(missing_ok=True)
        seed = self.path / "seed"
        if not seed.exists():
            replace(seed, secrets.token_bytes(32))
        self._seed = seed.read_bytes()

    def password(self, purpose: str) -> str:
        """Different in each sandbox, the same at each start, and safe in a URL or a shell."""
        return f"Kim-{hmac.digest(self._seed, purpose.encode(), 'sha256').hex()[:16]}"

    def release(self) -> None:
        os.close(self._lock)
