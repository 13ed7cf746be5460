"""The attachment service (KAS): api -> form -> shelf, with `quota` beside them."""
