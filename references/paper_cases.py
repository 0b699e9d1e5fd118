"""Single predictions of the paper's problem on jittered grids, with their exact answers."""

from pointmass.problems.cases import Case
from pointmass.problems.gaussian_sum import GaussianSum
from pointmass.problems.streams import generator

SEED = 4


def paper_cases(count: int, nodes: int = 30) -> list[Case]:
    problem = GaussianSum(nodes=nodes, point=None, shift=0.2, stretch=0.1)
    batch = problem.draw(generator(SEED, "benchmark", nodes), count)
    samples = (batch.sample(row) for row in range(count))
    return [
        Case(prior, problem.dynamics, 0, target, exact)
        for (prior, target), exact in zip(samples, batch.exact, strict=True)
    ]
