"""The Account Manager: AccountMgmt, AccountLimit and ServiceInformation."""
