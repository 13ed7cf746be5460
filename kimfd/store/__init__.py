"""Durable state: an SQL index and a folder of files."""
