"""Back up, restore, verify and move a store. Everything here blocks, and none of it migrates."""
