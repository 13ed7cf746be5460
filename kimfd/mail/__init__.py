"""The KIM mail server. A mail goes smtp -> profile -> delivery -> mailbox or relay."""
