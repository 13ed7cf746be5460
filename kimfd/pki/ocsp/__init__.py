"""Whether a certificate has been revoked: OCSP as the TI uses it (TUC_PKI_006)."""
