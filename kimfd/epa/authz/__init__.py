"""The authorization component: who may open a record, and with which key."""
