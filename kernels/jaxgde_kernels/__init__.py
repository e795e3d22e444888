"""The hot array code of jaxgde. It imports only JAX and NumPy and is not a public interface."""

__all__: list[str] = []
