"""The programs of a CPU for an objective that is apart. They take listed lanes one after another.

A call costs microseconds for every array that it takes or gives. So small arrays are packed
together, and the large ones stay in place: a lane's turn touches only the rows of its stage.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core import step
from jaxgde.core.objective import Measurement, Request
from jaxgde.core.search import Run, Search
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime.steppers.entry_points import Place, in_stage, progress_of
from jaxgde.runtime.steppers.sweep import Sweep
from jaxgde_kernels import carry
from jaxgde_kernels.fusion import fence

_MOST_PACKED_NUMBERS = 64
#: `Progress.spent` is reported in whole numbers of this unit.
SPENT_UNIT = 2**-24


class Packed(NamedTuple):
    """A pytree's leaves, with a leading axis of lanes."""

    small: Mapping[str, Numbers]
    large: Sequence[Numbers]


class Packing(NamedTuple):
    """How a pytree is packed, from the shapes that it has in one lane."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, example: PyTree) -> "Packing":
        leaves, tree = jax.tree.flatten(example)
        return cls(tree, tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in leaves))

    def pack(self, value: PyTree, lanes: int | None = None) -> Packed:
        """Pack one lane inside a program, or so many lanes with NumPy."""
        small, large = self._split(jax.tree.leaves(value))
        return Packed(carry.pack(small if lanes is None else map(np.asarray, small), lanes), large)

    def unpack(self, packed: Packed) -> PyTree:
        """Undo `pack`."""
        small, large = iter(carry.unpack(packed.small, self._split(self.shapes)[0])), packed.large
        rest = iter(large)
        return self.tree.unflatten(next(small if _is_small(a) else rest) for a in self.shapes)

    def blank(self, lanes: int) -> Packed:
        """Return so many lanes of zeros."""
        return self.pack(
            [np.zeros((lanes, *each.shape), each.dtype) for each in self.shapes], lanes
        )

    def read(self, packed: Packed, lane: Array, like: PyTree = None) -> PyTree:
        """Return one lane. With `like`, its large arrays are cut to those shapes."""
        shapes = self._split(self.shapes if like is None else jax.tree.leaves(like))[1]
        small = {name: _read(rows, lane, rows.shape[1:]) for name, rows in packed.small.items()}
        large = [_read(a, lane, cut.shape) for a, cut in zip(packed.large, shapes, strict=True)]
        return self.unpack(Packed(small, large))

    def write(self, packed: Packed, lane: Array, new: Packed, old: PyTree = None) -> Packed:
        """Put one lane back, except for the large arrays that are those of `old`."""
        same = set(map(id, jax.tree.leaves(old)))
        return jax.tree.map(lambda a, b: a if id(b) in same else _write(a, lane, b), packed, new)

    def _split(self, leaves: PyTree) -> tuple[list[PyTree], list[PyTree]]:
        pairs = [(leaf, _is_small(shape)) for leaf, shape in zip(leaves, self.shapes, strict=True)]
        return [a for a, small in pairs if small], [a for a, small in pairs if not small]


def _is_small(leaf: jax.ShapeDtypeStruct) -> bool:
    return isinstance(leaf.dtype, np.dtype) and (leaf.ndim < 2 or leaf.size <= _MOST_PACKED_NUMBERS)


def _read(rows: Numbers, lane: Array, shape: tuple[int, ...]) -> Array:
    start = [lane] + [jnp.int32(0)] * len(shape)
    # Fused into its readers, a slice would make XLA copy all lanes before it writes to one.
    return fence(lax.dynamic_slice(rows, start, (1, *shape), allow_negative_indices=False)[0])


def _write(rows: Array, lane: Array, value: Array) -> Array:
    start = [lane] + [jnp.int32(0)] * jnp.ndim(value)
    return lax.dynamic_update_slice(
        rows, jnp.asarray(value, rows.dtype)[None], start, allow_negative_indices=False
    )


def _for_lanes(listed: Array, turn: Callable[[Array, PyTree], PyTree], value: PyTree) -> PyTree:
    """Apply `turn` for each lane of a list, which begins with its length."""

    def body(place: Array, value: PyTree) -> PyTree:
        return turn(_read(listed, place + 1, ()), value)

    return lax.fori_loop(np.int32(0), listed[0], body, value)


def _report(search: Search, run: Run) -> Array:
    """Return a run's `Progress`, and whether a restart is due."""
    progress, due = progress_of(search, run), search.algorithm.loop_schedule().restart_due
    numbers = *progress._replace(spent=progress.spent / SPENT_UNIT), due and due(run.state)
    return jnp.stack([jnp.asarray(0 if each is None else each, np.int32) for each in numbers])


def asked(search: Search, run: Run, where: Place) -> tuple[tuple[Array, PyTree], Request]:
    """Return a stage's trials with their notes, and what awaits measuring."""
    staged, run = in_stage(search, run, where)
    trials = staged.trials(run)
    return trials, staged.request(run, trials[0])._replace(used=None)


def tell_and_ask(
    sweep: Sweep,
    held: tuple[Packed, Packed],
    measured: Measurement,
    lists: Array,
    where: Place,
    packings: tuple[Packing, Packing],
) -> tuple[tuple[Packed, Packed], Request, Array]:
    """Finish the step of the lanes in one list, and then make the trials of those in another."""
    search, (of_runs, of_trials), lanes = sweep[None], packings, len(measured.value)
    shapes = of_runs.tree.unflatten(of_runs.shapes)
    like = jax.eval_shape(lambda run: in_stage(search, run, where)[1], shapes)

    def tell(lane: Array, value: tuple[Packed, Array]) -> tuple[Packed, Array]:
        staged, old = in_stage(search, of_runs.read(value[0], lane, like), where)
        own = jax.tree.map(lambda rows: _read(rows, lane, rows.shape[1:]), measured)
        trials, notes = of_trials.read(held[1], lane)
        new = staged.tell(old, trials, notes, own)
        new = new.replace(state=step.refreshed(staged.algorithm, new.state))
        whole = new.replace(state=new.state.resized(search.algorithm.capacity))
        packed = of_runs.pack(whole)._replace(large=of_runs.pack(new).large)
        report = _write(value[1], lane, _report(search, new))
        return of_runs.write(value[0], lane, packed, old), report

    def ask(lane: Array, value: tuple[Packed, Request]) -> tuple[Packed, Request]:
        trials, request = asked(search, of_runs.read(runs, lane, like), where)
        request = jax.tree.map(lambda a, b: _write(a, lane, b), value[1], request)
        return of_trials.write(value[0], lane, of_trials.pack(trials)), request

    runs, report = _for_lanes(lists[0], tell, (held[0], jnp.zeros((lanes, 6), np.int32)))
    trials = of_trials.tree.unflatten(of_trials.shapes)[0]
    request = jax.eval_shape(search.request, like, trials)._replace(used=None)
    blank = jax.tree.map(lambda leaf: jnp.zeros((lanes, *leaf.shape), leaf.dtype), request)
    trials, request = _for_lanes(lists[1], ask, (held[1], blank))
    return (runs, trials), request, report


def restart(sweep: Sweep, runs: Packed, listed: Array, packing: Packing) -> tuple[Packed, Array]:
    """Offer the lanes in a list a restart."""

    def renew(lane: Array, value: tuple[Packed, Array]) -> tuple[Packed, Array]:
        new = sweep[None].renewed(old := packing.read(value[0], lane))
        report = _write(value[1], lane, _report(sweep[None], new))
        return packing.write(value[0], lane, packing.pack(new), old), report

    return _for_lanes(listed, renew, (runs, jnp.zeros((len(listed) - 1, 6), np.int32)))
