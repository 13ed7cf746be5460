"""Several processes for one host: a supervisor binds the ports, and its workers serve them."""
