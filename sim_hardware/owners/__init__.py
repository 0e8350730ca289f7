"""Simulated car owners, who may answer a station's invitations."""
