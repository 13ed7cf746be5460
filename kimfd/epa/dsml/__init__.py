"""I_Proxy_Directory_Query: an app's DSML search, put to the directory over LDAP."""

from kimfd.epa.dsml.proxy import DirectoryProxy

__all__ = ["DirectoryProxy"]
