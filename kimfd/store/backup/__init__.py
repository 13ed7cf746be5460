"""Back up, restore and verify a store. Everything here blocks, and none of it migrates."""
