"""What the aggregator keeps on disk: the ledger, its backup, the roster and the records."""
