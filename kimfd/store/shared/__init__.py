"""Short-lived state that all processes share: counters and locks. Losing it loses no mail."""
