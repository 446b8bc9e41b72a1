"""Changes of basis, and the link between the original grid and the working one."""
