"""Clustering, pricing, the ledger and the operator's commands."""
