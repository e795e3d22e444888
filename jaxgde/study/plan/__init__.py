"""What a study is to run: its entries, their labels, and the files that hold them."""

__all__: list[str] = []
