"""Rule systems as pytrees, and their equations in words."""
