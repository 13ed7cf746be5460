"""Ordinary internet mail to the owners of records: outbox -> sender -> relay."""
