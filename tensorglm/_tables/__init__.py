"""Users' tables: reading them from files, and their columns in one form."""
