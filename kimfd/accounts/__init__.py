"""Who may log in: addresses, passwords, the lock-out and the life of an account."""
