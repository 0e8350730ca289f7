"""The outside world. This package defines the types that cross it, and makes no decisions."""
