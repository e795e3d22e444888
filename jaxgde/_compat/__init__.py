"""All that exists only for earlier releases.

Live code imports it only at the doors that `pyproject.toml` lists.
"""

__all__: list[str] = []
