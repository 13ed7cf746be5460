"""The operator's pages on the admin port."""
