"""A station's side of feeder coordination: its envelope, its bids and its band."""
