"""The finished fits of an unfinished call, on disk."""

import json
import os

import jax
import numpy as np

from jaxgde.fitting.driver import FitDriver, Table
from jaxgde.output import files
from jaxgde.runtime.tracing.fingerprint import digest
from jaxgde.storage import descriptions
from jaxgde.storage.checkpoint import REMEDY, file_of, with_remedy
from jaxgde.storage.saver import Saver

FORMAT_VERSION = 1
_KIND = "fit-checkpoint"


def restored(path: str | os.PathLike[str], driver: FitDriver) -> Saver[Table]:
    """Give a driver the stored fits, and return what saves its table now and then."""
    file, identity = file_of(path), _identity(driver)
    file.parent.mkdir(parents=True, exist_ok=True)
    if file.exists():
        with with_remedy():
            arrays = files.load_arrays(file, _KIND, FORMAT_VERSION)
        with with_remedy(), files.reading(file):
            stored = json.loads(arrays["settings"].item())
            changed = [k for k, now in identity.items() if descriptions.changes(stored[k], now)]
            for name, rows in () if changed else driver.table.items():
                rows[...] = arrays[name].reshape(rows.shape)
        if changed:
            raise ValueError(f"{file} holds another fit: {', '.join(changed)} changed. {REMEDY}")

    def write(table: Table, _: object) -> None:
        files.save_arrays(file, _KIND, FORMAT_VERSION, table | {"settings": json.dumps(identity)})

    return Saver(write)


def _identity(driver: FitDriver) -> dict[str, descriptions.Description]:
    data, signature = driver.data, driver.data.signature
    arrays = {
        "xdata": data.xdata,
        "ydata": data.y,
        "sigma": (data.sigma, data.whitening),
        "p0 or bounds": (data.limits, signature.log),
        "f_scale": data.loss.scale,
    }
    values: dict[str, object] = {
        name: list(map(_digest, jax.tree.leaves(tree))) for name, tree in arrays.items()
    }
    values |= driver.options._asdict() | {"loss": data.loss.name, "dtype": data.dtype.name}
    found = {name: {"always": {"value": value}} for name, value in values.items()}
    return found | {"the model": descriptions.of_traced(data.model.values, signature.f)}


def _digest(values: np.ndarray) -> str:
    array = np.asarray(values)
    return f"{array.shape} {digest(array.astype(float, copy=False).tobytes())}"
