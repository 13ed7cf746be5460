"""The errors of the authorization component. Their texts are fixed values on the wire."""

import base64

import attrs

from kimfd.epa.soap.faults import TECHNICAL_ERROR, Error, Fault, TelematikFault, technical_error

KEY_ERROR = Error("KEY_ERROR", 7910, "Fehler im Schlüsseldatensatz")
SYNTAX_ERROR = Error("SYNTAX_ERROR", 7930, "Fehlerhafte Aufrufparameter")
ASSERTION_INVALID = Error("ASSERTION_INVALID", 7940, "Authentifizierungsbestätigung ungültig")
ACCESS_DENIED = Error("ACCESS_DENIED", 7960, "Zugriff verweigert")
AUTHORIZATION_ERROR = Error("AUTHORIZATION_ERROR", 7970, "Autorisierung nicht zulässig")
INTERNAL_ERROR = Error("INTERNAL_ERROR", 7990)
DEVICE_LOCKED = Error("DEVICE_LOCKED", 8030, "Gerät gesperrt")

_DEVICE_UNKNOWN = Error("DEVICE_UNKNOWN", 7950)


class Refusal(Exception):
    """The client gets the error. The cause is for the log, and so names nobody."""

    def __init__(self, error: Error, cause: str) -> None:
        super().__init__(cause)
        self.error = error

    def fault(self) -> Fault:
        if self.error in (TECHNICAL_ERROR, INTERNAL_ERROR):
            return technical_error(str(self), error=self.error)
        return TelematikFault(self.error)


class UnknownDevice(Refusal):
    """A_17866: the error's text is the id that the device is to use from now on."""

    def __init__(self, device_id: bytes) -> None:
        error = attrs.evolve(_DEVICE_UNKNOWN, text=base64.b64encode(device_id).decode())
        super().__init__(error, "the device has not been activated")
