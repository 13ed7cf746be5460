"""The attachment service (KAS): api -> form -> shelf, with `quota` and `throttle` beside them."""
