"""The one-second loop that keeps the site inside its limits. No I/O happens here."""
