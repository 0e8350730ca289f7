"""The site file, the wiring that it describes, the tariff, and limits with their causes."""
