"""The aggregator's side of the booking protocol: which messages get in, what each does, and what is answered."""
