"""The trust list (TSL): what it says, when it is believed, and how it is kept up to date."""
