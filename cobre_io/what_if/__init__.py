"""Cases that are changes to another."""
