"""The provider side of KIM, the mail service of Germany's health network."""

__version__ = "0.1.0"
