"""One station: site model, guard, planning, ledger and web pages."""
