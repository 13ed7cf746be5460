"""The settings of the `tsl` verifier."""

from pathlib import Path

import attrs

from kimfd.settings import Duration, SettingError, at_least, duration


@attrs.frozen(kw_only=True)
class TSLSettings:
    anchor: Path
    first_list: Path
    download_urls: tuple[str, ...] = ()
    update_interval: Duration = attrs.field(default=duration("1d"), validator=at_least(1, "1s"))
    grace_period: Duration = duration("0d")
    schema: Path | None = None
    ocsp_grace_period: Duration = duration("10m")
    ocsp_timeout: Duration = attrs.field(default=duration("10s"), validator=at_least(1, "1s"))
    cache_size: int = attrs.field(default=50_000, validator=at_least(1))

    def __attrs_post_init__(self) -> None:
        if self.update_interval > duration("1d"):
            raise SettingError("update_interval", "must be at most 1d (TUC_PKI_001)")
        if self.grace_period > duration("30d"):
            raise SettingError("grace_period", "must be at most 30d (gemSpec_PKI 8.2.4)")
        for url in self.download_urls:
            if not url.startswith(("http://", "https://")):
                raise SettingError("download_urls", f"{url!r} is neither http nor https")
