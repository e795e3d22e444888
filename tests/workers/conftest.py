import importlib
import itertools
import sys
import textwrap

import pytest

from helpers import local_cluster

_numbers = itertools.count()


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Writes a module of the user's own, and imports it. NAME in its text is its name."""
    monkeypatch.syspath_prepend(tmp_path)
    made = []

    def write(text, name=None):
        made.append(name := name or f"mine_{next(_numbers)}")
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(text).replace("NAME", name))
        importlib.invalidate_caches()
        return importlib.import_module(name)

    yield write
    for name in made:
        sys.modules.pop(name, None)


@pytest.fixture(scope="session")
def client():
    """Two Dask processes, which cannot import the modules that tests write."""
    from distributed import Client

    with (
        local_cluster(n_workers=2, threads_per_worker=1) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected
