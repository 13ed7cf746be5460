"""The certificate verifiers that come with kimfd.

Any run of twistd may import this module, so a verifier's code is loaded only once it is chosen.
"""

from pathlib import Path

import attrs

from kimfd.pki.plugins import VerifierPlugin
from kimfd.pki.tsl.settings import TSLSettings


@attrs.frozen
class CaFileSettings:
    file: Path
    """A bundle of the issuing CAs."""


def _create_ca_file(settings, context):
    from kimfd.pki.cafile import CaFileVerifier

    return CaFileVerifier.load(settings.file, context.clock)


def _create_tsl(settings, context):
    from kimfd.pki.tsl.verifier import TSLVerifier

    return TSLVerifier(settings, context)


tsl = VerifierPlugin("tsl", TSLSettings, _create_tsl)
ca_file = VerifierPlugin("ca-file", CaFileSettings, _create_ca_file)
