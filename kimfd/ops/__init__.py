"""What keeps a host running: logs, health, metrics and the console."""
