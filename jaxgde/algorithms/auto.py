"""The recommended algorithm, which chooses a list of phases from a problem's size and budget."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, TypeVar

from jax import Array

from jaxgde.algorithms.binary_ga import BinaryGA
from jaxgde.algorithms.cmaes import CMAES, MOST_FULL_DIM, patience
from jaxgde.algorithms.evolution_strategies import NetworkES
from jaxgde.algorithms.grouped_lshade import GroupedLSHADE
from jaxgde.algorithms.grouping import PACK, DifferentialGrouping
from jaxgde.algorithms.lsrtde import LSRTDE
from jaxgde.algorithms.maes import MAES
from jaxgde.algorithms.pareto.hypervolume_de import BinaryHypervolumeDE, HypervolumeDE
from jaxgde.algorithms.phase import Phase
from jaxgde.algorithms.portfolio import Portfolio
from jaxgde.algorithms.quadratic_es import MOST_MODELLED_DIM, QuadraticES
from jaxgde.algorithms.restarts import Restarts
from jaxgde.algorithms.retuned_rdex import RetunedRDEx
from jaxgde.algorithms.shade import LSHADE
from jaxgde.core import checks
from jaxgde.core.space import Space
from jaxgde.core.space.starts import has_matrices
from jaxgde.core.state import State
from jaxgde.core.tree import is_traced, static
from jaxgde.core.types import Limit, Numbers, PyTree
from jaxgde.operators.binary import is_binary
from jaxgde.protocol.algorithm import Algorithm, at_default
from jaxgde.protocol.traits import Traits

A = TypeVar("A", bound=Algorithm)

_LEAST_SIZE = 24
_MOST_WITHOUT_ES = 1000
_BINARY_PATIENCE = 60
# A budget is small up to so many evaluations for each variable. The model's own time grows fast with
# the variables, so their product with the evaluations is limited too.
_SMALL_BUDGET, _MOST_MODELLED = 1000, 100_000
_SHARES = "share", "local_share", "wide_share", "final_share"
_OF_LSHADE = *GroupedLSHADE.allowed, "eigenbasis"
_OF_LISTS = *_OF_LSHADE, *_SHARES, "sampling", "final"


class _Scale(NamedTuple):
    """What the sizes and shares of the phases are taken from."""

    dim: int
    evaluations: int
    largest: int  # the size of the largest population
    small: int  # and of the smallest
    unbounded: bool

    @property
    def middle(self) -> int:
        return max(self.largest // 3, min(self.largest, _LEAST_SIZE))

    @property
    def double(self) -> int:
        return min(2 * self.small, self.middle)

    @property
    def first_share(self) -> float:
        return min((1200 if self.short else 600) * self.dim / self.evaluations, 1.0)

    @property
    def square(self) -> float:
        """The squared number of variables, as a share of the budget. A DE needs hundreds of it."""
        return max(self.dim, 10) * self.dim / self.evaluations

    @property
    def short(self) -> bool:
        """Whether there may be no room for a second Gaussian to converge in."""
        return self.evaluations < 5000 * self.dim

    def members(self, share: float, per_number: int, least: int, most: int) -> int:
        """Size a DE, so that it has `per_number` evaluations for each member and variable."""
        size = round(share * self.evaluations / (per_number * self.dim) / 4) * 4
        return min(max(size, least), most)


class Auto(Portfolio):
    """The recommended algorithm: a `Portfolio` of MA-ES and two kinds of DE, chosen by the budget.

    `phases_for` gives its list. On a small budget that is `QuadraticES` alone. Some problems get
    one algorithm instead:

    - With many variables that have two values, it is a genetic algorithm for those.
    - With over 200 variables, it is an evolution strategy for a neural network, and L-SHADE with
      `Restarts` for anything else.
    - With a noisy objective, it is MA-ES with a large population.
    - With several objectives, it is a DE that selects by hypervolume.

    `pop_size` is the largest population that any phase uses. Any other field that differs from its
    default is used as given, and brings its phase into the list. Where there is no list, it is
    refused.

    Attributes:
        F: The value around which the L-SHADE first draws F.
        CR: The value around which the L-SHADE first draws CR.
        p: The share of the L-SHADE's members, from the best down, that mutants move towards.
        slots: How many generations' successful F and CR the L-SHADE remembers.
        archive: The size of the L-SHADE's archive, as a multiple of its population's; 0 for none.
        eigenbasis: Whether half of the L-SHADE's trials cross along the population's principal
            axes.
        repair: How the L-SHADE brings a coordinate back inside the bounds, as in `SHADE`.
        final_size: The size to which the L-SHADE's population shrinks.
        grouping: The share of the L-SHADE's members, from the worst up, that explore by rand/1.
        crossover: The L-SHADE's crossover: "exp" or "bin".
        share: The share of the budget for the L-SHADE.
        local_share: The weight of the small searches among the restarts; 0 leaves them out.
        wide_share: The weight of wide searches among the other restarts; 0 leaves them out. The
            rest goes to searches near the best point.
        final_share: The share of the budget for the main DE; 0 leaves it out.
        sampling: The settings of the Gaussians, as a `MAES` or a `CMAES`. Its `sigma` applies to
            the first search only.
        final: The main DE: an `LSRTDE` or an `RDEx`.
        model: Whether a small budget goes to `QuadraticES`, if no other field is changed. False
            is quicker for a cheap function, and finds less.
    """

    F: float = LSHADE.F
    CR: float = LSHADE.CR
    p: float = LSHADE.p
    slots: int = static(default=LSHADE.slots)
    archive: float = static(default=LSHADE.archive)
    eigenbasis: bool = static(default=False)
    repair: str = static(default=LSHADE.repair)
    final_size: int = static(default=LSHADE.final_size)
    grouping: float = GroupedLSHADE.grouping
    crossover: str = static(default=GroupedLSHADE.crossover)
    share: float = 0.25
    local_share: float = 0.2
    wide_share: float = 0.6
    final_share: float = 0.9
    sampling: CMAES = MAES()
    final: LSRTDE = RetunedRDEx()
    model: bool = static(default=True)
    _constrained: bool = static(default=False)
    _networks: bool = static(default=True)  # see `continued_algorithm`
    _binary: bool = static(default=True)  # likewise
    _workers: int = static(default=1)

    revision: ClassVar = 4
    allowed: ClassVar = {
        **GroupedLSHADE.allowed,
        **dict.fromkeys(_SHARES, (0, 1)),
        "share": (0.01, 1),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.flag("model", self.model)
        for name, kind in (("sampling", CMAES), ("final", LSRTDE)):
            part = getattr(self, name)
            if not isinstance(part, kind) or part.loop_schedule().restart_due is not None:
                raise ValueError(
                    f"{name}={part!r}: give a jaxgde.{kind.__name__} without restarts."
                )
            part.refuse_unused(f"in Auto's {name}, which Auto sizes", "pop_size", "random")

    def phases_for(self, dim: int, max_evals: int) -> list[Phase]:
        """List the phases for a problem with a box, to read them or to build on them.

        Args:
            dim: The number of variables, up to 200.
            max_evals: The evaluations of a run.

        Returns:
            The list, as `Portfolio` takes it. `Result.paths["phase"]` holds indices into it.
        """
        dim = checks.whole("dim", dim, 1, MOST_FULL_DIM)
        max_evals = checks.whole("max_evals", max_evals, 1)
        largest = self._largest(dim, max_evals, None)
        return self._modelled(dim, max_evals) or self._listed(dim, max_evals, largest, False)

    def for_problem(self, traits: Traits) -> Algorithm:
        if self.phases:
            raise ValueError("Auto chooses its own phases. Give yours to jaxgde.Portfolio.")
        shared: PyTree = {"pop_size": self.pop_size, "random": self.random}
        binary = self._binary and is_binary(traits.space)
        if traits.objectives > 1:
            self.refuse_unused("with several objectives", *_OF_LISTS)
            return (BinaryHypervolumeDE if binary else HypervolumeDE)().replace(**shared)
        if self._networks and _is_network(traits):
            self.refuse_unused("on a network", *_OF_LISTS)
            strategy = NetworkES.sized(traits.max_evals)
            return strategy.replace(**shared | {"pop_size": self.pop_size or strategy.pop_size})
        if traits.noisy:
            self.refuse_unused("with a noisy objective", *_OF_LSHADE, *_SHARES, "final")
            return self._gaussian.replace(**shared).for_problem(traits)
        if binary and not self._changed(*_OF_LISTS):
            size = self.pop_size or BinaryGA.size_for(traits.space.dim, traits.max_evals)
            return Restarts(BinaryGA(), patience=_BINARY_PATIENCE, **shared | {"pop_size": size})
        return self.replace(_constrained=traits.constrained, _workers=traits.workers)

    def configured(
        self, space: Space, generations: Limit, max_evals: Limit, x0: Numbers | None
    ) -> Algorithm:
        dim, size = space.dim, self._largest(space.dim, max_evals, x0)
        if dim > MOST_FULL_DIM:
            reason = f"above {MOST_FULL_DIM} variables, where Auto is L-SHADE with restarts"
            self.refuse_unused(reason, "grouping", "crossover", *_SHARES, "sampling", "final")
            fallback = Restarts(algorithm=_as(LSHADE, self).replace(pop_size=size))
            return fallback.configured(space, generations, max_evals, x0)
        limits = [] if max_evals is None or is_traced(max_evals) else [int(max_evals)]
        # A generation of the model's search may be one evaluation, so it needs a budget of those.
        if limits and generations is None and (phases := self._modelled(dim, limits[0])):
            chosen = self.replace(phases=phases, _workers=1)
            return Portfolio.configured(chosen, space, generations, max_evals, x0)
        if generations is not None and not is_traced(generations):
            limits.append((int(generations) + 1) * size // 4)  # most generations are small
        phases = self._listed(dim, min(limits, default=10_000 * dim), size, space.outer is not None)
        chosen = self.replace(phases=phases, pop_size=size, _workers=1)
        return Portfolio.configured(chosen, space, generations, max_evals, x0)

    def paths(self, state: State) -> dict[str, Array]:
        gaussian = state.memory.turn.of([isinstance(each.own, CMAES) for each in self.phases])
        return super().paths(state) | {"gaussian": gaussian}

    def _modelled(self, dim: int, evaluations: int) -> list[Phase]:
        """List the phases for a small budget; none for a larger one."""
        small = dim <= MOST_MODELLED_DIM and evaluations <= min(
            _SMALL_BUDGET * dim, _MOST_MODELLED / dim
        )
        if not (small and self.model) or self._changed(*_OF_LISTS):
            return []
        own = QuadraticES(batch=self._workers, _constrained=self._constrained)
        size = min(own.default_size(dim), self.pop_size or max(evaluations, 4))
        sizes = {"modelled": size, "modelled wide": 2 * size, "modelled wider": 4 * size}
        return [
            Phase(
                own.replace(wide=count > size),
                size=count,
                patience=patience(dim, count),
                gives_up=True,
                again=float(count > size),
                name=name,
            )
            for name, count in sizes.items()
            if count == size or count <= min(evaluations / 50, self.pop_size or count)
        ]

    def _listed(self, dim: int, evaluations: int, largest: int, unbounded: bool) -> list[Phase]:
        small = min(largest, self.sampling.default_size(dim))
        scale = _Scale(dim, max(evaluations, 1), largest, small, unbounded)
        if scale.short and dim >= 15:
            phases = self._tight(scale)
        else:
            phases = self._ample(scale) if 500 * scale.square <= 1 else self._usual(scale)
        return [phase for phase in phases if phase is not None]

    def _ample(self, scale: _Scale) -> Sequence[Phase | None]:
        """Try every kind of search."""
        return [
            self._first(scale, share=scale.first_share),
            *self._apart(scale, {"apart": 1.0}),
            self._grouped(scale),
            self._wide(scale),
            self._near(scale, scale.middle),
            self._main(scale, max(0.2, 200 * scale.square), again=0.2),
            *self._small(scale),
        ]

    def _usual(self, scale: _Scale) -> Sequence[Phase | None]:
        """Try a Gaussian, and give the main DE as long as it needs."""
        return [
            self._first(scale, share=scale.first_share),
            self._grouped(scale) if self._changed("share", *_OF_LSHADE) else None,
            self._wide(scale) if self._changed("wide_share") else None,
            *self._apart(scale, {"apart": 1.0, "apart again": 0.5}),
            self._main(scale, 1.0),
            self._near(scale, scale.double),
            *self._small(scale),
        ]

    def _tight(self, scale: _Scale) -> Sequence[Phase | None]:
        """There is room for only one thorough search, and progress decides which."""
        return [
            self._first(scale, pace=0.1),
            self._plain(scale),
            self._sampled(scale, {}, size=scale.double, start="resume", name="first again"),
            self._wide(scale) if self._changed("wide_share") else None,
            self._main(scale, 1.0) if self._changed("final", "final_share") else None,
            self._near(scale, scale.double),
            *self._small(scale),
        ]

    def _first(self, scale: _Scale, **end: float) -> Phase:
        sample = scale.largest if scale.unbounded else None
        return self._sampled(scale, {}, size=scale.small, sample=sample, name="first", **end)

    def _wide(self, scale: _Scale) -> Phase | None:
        if _is_zero(self.wide_share):
            return None
        again, own = (1 - self.local_share) * self.wide_share, {"sigma": 0.2, "wide": True}
        return self._sampled(scale, own, size=scale.largest, again=again, name="wide")

    def _near(self, scale: _Scale, size: int) -> Phase:
        again = (1 - self.local_share) * (1 - self.wide_share)
        own = {"sigma": 0.04, "sigma_range": 10}
        return self._sampled(scale, own, size=size, start="best", again=again, name="near")

    def _small(self, scale: _Scale) -> list[Phase]:
        # Without a box, a restart draws points of many magnitudes, and few of them are any good.
        sample, own = scale.largest if scale.unbounded else None, {"sigma": 0.2, "sigma_range": 33}
        common: PyTree = {"size": scale.small, "sample": sample, "again": 2 * self.local_share}
        return [
            self._sampled(scale, own, start=start, name=name, **common)
            for name, start in [("small", "anywhere"), ("mixed", "mixed")]
            if not _is_zero(self.local_share)
        ]

    def _sampled(self, scale: _Scale, own: dict[str, PyTree], size: int, **rest: PyTree) -> Phase:
        gaussian = self._gaussian
        if isinstance(gaussian, MAES):
            gaussian = gaussian.replace(hurried=gaussian.hurried or scale.short, **own)
        else:  # a class of the user's, which has only the step size
            gaussian, rest["sample"] = (
                gaussian.replace(sigma=own.get("sigma", gaussian.sigma)),
                None,
            )
        return Phase(gaussian, size=size, patience=patience(scale.dim, size), gives_up=True, **rest)

    def _grouped(self, scale: _Scale) -> Phase:
        # The other searches are slow along a constraint, so this one gets more there.
        share = (3.4 if self._constrained else 1) * min(0.25, 250 * scale.square)
        share, least = self._given("share", share), min(scale.largest, scale.small + 2)
        size = scale.members(_known(share), 35, least, max(least, scale.middle))
        own = _as(GroupedLSHADE, self).replace(
            pop_size=None, final_size=self._given("final_size", max(4, size // 5))
        )
        return Phase(own, size=size, share=share, name="grouped")

    def _plain(self, scale: _Scale) -> Phase:
        usual = {"grouping": 0.0, "crossover": "bin", "archive": 1.0, "p": 0.2}
        own = {name: self._given(name, value) for name, value in usual.items()}
        return Phase(
            _as(GroupedLSHADE, self).replace(pop_size=None, **own),
            size=max(scale.largest * 2 // 5, scale.middle),
            share=self._given("share", 1.0),
            leaves=0.04,
            trial=0.6,
            name="plain",
        )

    def _apart(self, scale: _Scale, parts: dict[str, float]) -> list[Phase | None]:
        """Look for groups of variables that do not interact, and give each to the main DE."""
        if scale.unbounded or self._constrained or _is_zero(self.final_share):
            return []
        if scale.dim <= PACK or 100 * scale.square > 1:
            return []
        size, share = min(scale.dim, scale.largest), min(0.6, max(0.2, 200 * scale.square))
        common: PyTree = {"start": "group", "gives_up": True, "again": 0.4}
        return [
            Phase(DifferentialGrouping(), size=size, start="best", name="probe"),
            *(self._main(scale, share, part, name, **common) for name, part in parts.items()),
        ]

    def _main(
        self, scale: _Scale, share: float, part: float = 1, name: str = "main", **rest: PyTree
    ) -> Phase | None:
        if _is_zero(self.final_share):
            return None
        share = part * self._given("final_share", share)
        size = scale.members(_known(share), 23, min(scale.largest, _LEAST_SIZE), scale.largest)
        return Phase(self.final, size=size, share=share, name=name, **rest)

    @property
    def _gaussian(self) -> CMAES:
        return _as(MAES, self.sampling) if type(self.sampling) is CMAES else self.sampling

    def _largest(self, dim: int, max_evals: Limit, x0: Numbers | None) -> int:
        size = 25 * min(dim, 40)
        if max_evals is not None and not is_traced(max_evals):
            size = min(size, max(_LEAST_SIZE, int(max_evals) // 200))
        return self.pop_size or max(size, 0 if x0 is None else 3 * len(x0))

    def _changed(self, *names: str) -> bool:
        return not all(at_default(self, name, Auto) for name in names)

    def _given(self, name: str, otherwise: PyTree) -> PyTree:
        """Return a field's value, unless it is at its default."""
        return getattr(self, name) if self._changed(name) else otherwise


def _as(kind: type[A], source: Algorithm) -> A:
    """Return an algorithm with the fields that it shares with another."""
    names = {field.name for field in dataclasses.fields(kind)} & vars(source).keys()
    return kind(**{name: getattr(source, name) for name in names})


def _is_zero(share: float) -> bool:
    return not is_traced(share) and bool(share == 0)


def _known(share: float) -> float:
    """A size cannot follow a share that is traced, and so is that of a usual one."""
    return 0.25 if is_traced(share) else float(share)


def _is_network(traits: Traits) -> bool:
    space = traits.space
    starts = space.start is not None and not (space.outer is not None and space.outer.whole)
    large = traits.noisy or has_matrices(space.layout) or space.dim > _MOST_WITHOUT_ES
    return starts and large and space.dim > MOST_FULL_DIM
