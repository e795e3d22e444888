"""The Matplotlib figure that every plot returns."""

import io

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    """A figure that pyplot does not hold on to, but that a notebook or a window can still show."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open it in a window, as `pyplot.show` does."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()
