"""HTTP for the services: decide after the headers, then stream the body within bounds."""
