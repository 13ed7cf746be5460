"""Mail for other providers: queue -> service -> pool -> client, and `schedule` for the outcome."""
