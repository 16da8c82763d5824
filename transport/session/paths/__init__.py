"""What the sender knows of each path: its ledger, its model and its packet size."""
