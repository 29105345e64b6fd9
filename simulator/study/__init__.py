"""Studies: charging policies compared on a case, with no messages, no faults and no seconds lost at slot edges."""
