"""Who may draw what in each slot. Whatever is asked of it, the ledger grants nothing past the cap."""
