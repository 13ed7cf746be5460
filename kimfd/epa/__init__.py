"""Access to the electronic patient record (ePA): gateway, login and authorization."""
