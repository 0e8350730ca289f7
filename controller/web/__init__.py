"""The station's REST API and pages."""
