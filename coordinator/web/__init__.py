"""The coordinator's REST API and pages."""
