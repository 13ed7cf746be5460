"""A small TI on loopback with two providers in it, for makers of client software."""
