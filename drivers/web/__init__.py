"""HTTP plumbing that the station and the coordinator share."""
