"""A fitted model retold as a few rules without overlap."""
