"""The client of the TI's directory (Verzeichnisdienst, VZD)."""
