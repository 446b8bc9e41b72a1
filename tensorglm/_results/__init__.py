"""Labelled, unchanging views of a finished fit. Each method hands over to a function below."""
