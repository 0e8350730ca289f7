"""The message bus between stations and their coordinator."""
