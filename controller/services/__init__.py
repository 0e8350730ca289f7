"""The daemon's services that talk to other parties."""
