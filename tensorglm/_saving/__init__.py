"""The saved format. `archive` is the container, and `layout` names the manifest's fields."""
