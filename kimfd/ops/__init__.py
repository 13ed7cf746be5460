"""What keeps a host running: logs and their retention."""
