"""The access gateway: `routes` says what may be called when, `sessions` keeps the state."""
