"""The log-likelihood of many series in the engine's batches, whose lattices are held still for nearby systems.

On a lattice that is held, only the fine density is carried and nothing is judged. That is several times quicker, and
smooth in the parameters. Once a density has moved or changed its width by more than the lattice has to spare, the batch
is judged again, and gets another lattice if it needs one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.batches.batching import USUAL_NODES, Batching, Taken
from pointmass._engine.batches.members import Member, groups_of
from pointmass._engine.batches.trying import Batch, Layout, Outcome, Purpose
from pointmass._engine.goal import UnsuitedError
from pointmass._engine.kept import Kept
from pointmass._engine.method import Declined, declining
from pointmass._engine.moves import Moves
from pointmass._engine.passes import Filtered
from pointmass._engine.routes import Route
from pointmass._fitting.outlines import Outline, kernel_widths, still_resolved
from pointmass._inputs.chains import Chain
from pointmass._numerics.lattice import Lattice
from pointmass._runtime.compute import Array

# A panel is small if its table would have about this many numbers.
SMALL_PANEL = 1_000_000
# A table with fewer numbers than this takes too little time for a slimmer lattice to be worth seeking.
WORTH_SLIMMING = 20_000


class HeldBatch(NamedTuple):
    """A batch that stood for one system. It holds nothing of that system, so it can travel between processes."""

    numbers: list[int]
    """Of its series."""
    chain: Chain
    layout: Layout
    outline: Outline
    """Of the densities of all regimes and rows."""
    kernel_widths: list[Array | None]
    """For each regime."""


class BatchPass(NamedTuple):
    """The fine density's pass over one batch of s series."""

    numbers: Array
    """(s,): of the series."""
    stands: Array
    """(s,): for which of them the pass counts."""
    chain: Chain
    lattice: Lattice
    route: Route
    filtered: Filtered

    @property
    def log_likelihoods(self) -> Array:
        """(s,)"""
        return np.add.reduceat(np.where(self.chain.seen, self.filtered.evidence, 0.0), self.chain.firsts)


class Shared(NamedTuple):
    """What batches make of one system."""

    value: float
    """The log-likelihood of the series in the `batches`."""
    batches: list[HeldBatch]
    left: list[int]
    """The numbers of the other series."""


def in_batches(
    members: Sequence[Member],
    numbers: list[int],
    purpose: Purpose,
    layout: Layout | None = None,
    passes: list[BatchPass] | None = None,
) -> Shared:
    """Judges the `members` with these `numbers` in batches, first on the nodes of `layout` if there is one.

    The pass of each batch is added to `passes`, if that is given.
    """
    value = 0.0
    batches = []
    left = []
    for group in groups_of([members[number] for number in numbers]):
        of_group = np.array(numbers)[group]
        batching = Batching([members[number] for number in of_group], purpose, 1, layout and _afresh(layout, 2))
        stripped: dict[Lattice, Layout] = {}
        for places, outcome in _in_fewest_batches(batching, [members[number] for number in of_group], purpose):
            held = stripped.setdefault(outcome.layout.kept.lattices[0], _afresh(outcome.layout, 2))
            value += outcome.log_likelihood
            batches.append(_held(of_group[places], outcome, held))
            if passes is not None:
                passed = outcome.stretch.passed
                chain = outcome.batch.steps.chain
                lattice = outcome.stretch.densities.lattice
                passes.append(
                    BatchPass(of_group[places], outcome.stands, chain, lattice, passed.routes[0], passed.passes[0])
                )
        left += of_group[batching.left].tolist()
    return Shared(value, batches, left)


def _in_fewest_batches(batching: Batching, members: Sequence[Member], purpose: Purpose) -> Iterator[Taken]:
    """What the `batching` of `members` takes. A small panel is put on one slim lattice if it stands there.

    That is worth another try, since each batch and each node costs at every evaluation.
    """
    if sum(len(member.series) for member in members) > SMALL_PANEL // USUAL_NODES ** members[0].model.space.ndim:
        yield from batching.run()
        return
    every = list(batching.run())
    if len(every) > 1:
        places = np.sort(np.concatenate([numbers[outcome.stands] for numbers, outcome in every]))
        batch = Batch([members[place] for place in places.tolist()], purpose.goal)
        every = _if_all_stand(places, batch, every[-1].outcome.layout, purpose) or every
    if len(every) == 1 and every[0].outcome.stretch.densities.masses.size > WORTH_SLIMMING:
        places, outcome = every[0]
        layout = batching.slimmed(outcome)
        every = (layout is not outcome.layout and _if_all_stand(places, outcome.batch, layout, purpose)) or every
    yield from every


def _if_all_stand(places: Array, batch: Batch, layout: Layout, purpose: Purpose) -> list[Taken]:
    with np.errstate(all="ignore"):
        outcome = declining(lambda: Outcome(batch, layout, purpose))
    return [Taken(places, outcome)] if isinstance(outcome, Outcome) and outcome.stands.all() else []


def _held(numbers: Array, outcome: Outcome, layout: Layout) -> HeldBatch:
    """For the series that stand."""
    chain = outcome.batch.steps.chain
    passed = outcome.stretch.passed
    masses = passed.passes[0].masses[:, 1:]
    if not outcome.stands.all():
        masses = masses[:, outcome.stands[chain.owners]]
        chain = Chain([series for series, stands in zip(chain.series, outcome.stands, strict=True) if stands])
    outline = Outline.of(layout.kept.lattices[0], masses.reshape(-1, masses.shape[2]))
    widths = [kernel_widths(moves[-1]) for moves in passed.moves]
    return HeldBatch(numbers[outcome.stands].tolist(), chain, layout, outline, widths)


def _afresh(layout: Layout, members: int) -> Layout:
    """The same nodes for so many `members` of the pair, with no operator yet."""
    kept = layout.kept
    goal = replace(kept.goal, paired=members > 1)
    lattices = kept.lattices[:members]
    moves = [Moves(lattices, old.motion, old.light, old.density, Attempt(goal)) for old in kept.moves]
    for of_regime in moves:
        of_regime.checks_resolution = goal.paired
    return layout._replace(kept=Kept(lattices, moves, goal, kept.needs))


def on_held_lattices(
    members: Sequence[Member], near: Shared, purpose: Purpose, passes: list[BatchPass] | None = None
) -> Shared:
    """As `in_batches` for the series of the batches that served a system `near` this one."""
    layouts = {id(held.layout): held.layout for held in near.batches}
    fine = {identity: _afresh(layout, 1) for identity, layout in layouts.items()}
    value = 0.0
    replayed = []
    unserved = []
    for held in near.batches:
        with np.errstate(all="ignore"):
            found = declining(lambda held=held: _replayed(members, held, fine[id(held.layout)]))  # type: ignore[misc]
        if isinstance(found, Declined):
            unserved.append(held)
        else:
            value += float(found.log_likelihoods.sum())
            replayed += [found] * (passes is not None)
    if not unserved:
        if passes is not None:
            passes += replayed
        return Shared(value, near.batches, near.left)
    # All are judged again, so that they come to share one lattice where they can.
    numbers = sorted(number for held in near.batches for number in held.numbers)
    largest = max(unserved, key=lambda held: held.layout.kept.lattices[0].size)
    again = in_batches(members, numbers, purpose, largest.layout, passes)
    return again._replace(left=sorted(near.left + again.left))


def _replayed(members: Sequence[Member], held: HeldBatch, layout: Layout) -> BatchPass:
    """The pass over a batch on its old lattice. It raises `UnsuitedError` if that may not serve."""
    of_batch = [members[number] for number in held.numbers]
    regimes = len(of_batch[0].model.regimes)
    if len(groups_of(of_batch)) > 1 or regimes != len(layout.kept.moves):
        raise UnsuitedError("the series no longer share their dynamics")
    inputs = Batch(of_batch, layout.kept.goal, held.chain).pass_inputs(layout)
    filtered = inputs.run(0)
    masses = filtered.masses[:, 1:]
    outline = Outline.of(layout.kept.lattices[0], masses.reshape(-1, masses.shape[2]))
    widths = zip(held.kernel_widths, inputs.moves, strict=True)
    resolved = all(still_resolved(then, kernel_widths(moves[-1])) for then, moves in widths)
    if not (resolved and held.outline.allows(outline) and np.isfinite(filtered.evidence).all()):
        raise UnsuitedError("a density or a kernel has changed too much")
    numbers = np.array(held.numbers)
    return BatchPass(numbers, numbers >= 0, held.chain, layout.kept.lattices[0], inputs.routes[0], filtered)
