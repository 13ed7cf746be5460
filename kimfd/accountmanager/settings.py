"""The [account_manager] section."""

import attrs

from kimfd.web.settings import WebSettings


@attrs.frozen(kw_only=True)
class AccountManagerSettings(WebSettings):
    """`verifier` judges cards as well as client certificates."""
