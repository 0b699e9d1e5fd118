"""The paper's claims, each with our figure and whether it held."""

from collections.abc import Mapping

from pointmass.evaluation import published
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.tables import Table


def _gain(metrics: Metrics, method: str = "selective", population: str = "hard", metric: str = "rmse") -> float:
    plain, own = (metrics.get(f"{population}/{name}/{metric}", float("nan")) for name in ("midpoint", method))
    return plain / own


def _share_of_best(metrics: Metrics) -> float:
    """How much of the way from midpoint's RMSE to the best selection's the network goes."""
    return (1 - 1 / _gain(metrics)) / (1 - 1 / _gain(metrics, "best") + 1e-12)


def _in_a_filter(errors: Metrics) -> list[str]:
    midpoint, switch, auto = (errors[rule] for rule in ("midpoint", "switch", "auto"))
    figure = f"means {midpoint / auto:.1f}× nearer than midpoint's, {switch / auto:.1f}× than switch's"
    held = auto < min(midpoint, switch)
    return ['Ours: rule="auto" makes a better filter on few nodes', figure, "held" if held else "did not hold"]


def verdict_table(found: Mapping[str, Metrics], cost: float) -> Table:
    """`found` has the scores by recipe, and "gated", "shipped" and "off its grids" at all points.

    "in a filter" has each rule's error in the study.
    """
    paper, nonlinear, nan = found["paper"], found["paper_nonlinear"], float("nan")
    accuracy, gap = paper.get("hard/selective/accuracy", nan), _gain(paper, "best") / _gain(paper) - 1
    claimed, everywhere = published.ALL_POINTS, _gain(found["gated"], "compensated", "all", "mare")
    claimed_gain = claimed["midpoint"]["mare"] / claimed["with the network"]["mare"]
    features = _gain(found["paper_statistical"]) / _gain(paper) - 1
    lazy, tuned = (
        paper.get("hard/midpoint/accuracy", nan),
        _gain(found["tuned everywhere"], "compensated", "all", "mare"),
    )
    claims = [
        (
            f"A network picks the better rule {published.TABLE_2['selective']['accuracy']:.1%} of the time",
            f"{accuracy:.1%} (always midpoint: {lazy:.1%}), RMSE {gap:.1%} above the best",
            accuracy >= published.TABLE_2["selective"]["accuracy"],
        ),
        (
            f"Over all points, it cuts MARE {claimed_gain:.2f}×",
            f"{everywhere:.2f}× (our tuned network: {tuned:.2f}×)",
            everywhere >= 0.9 * claimed_gain,
        ),
        ("Statistical features add little", f"they change the gain by {features:+.1%}", features < 0.02),
        ("The network costs about as much as the rule", f"{cost:.1f}× our compiled midpoint", cost < 2),
        (
            "The gain does not depend on the dynamics",
            f"{_gain(paper):.2f}× linear, {_gain(nonlinear):.2f}× nonlinear: {_share_of_best(paper):.0%} and "
            f"{_share_of_best(nonlinear):.0%} of what selection can gain",
            abs(_gain(nonlinear) / _gain(paper) - 1) < 0.05,
        ),
    ]
    rows = [[claim, figure, "held" if held else "did not hold"] for claim, figure, held in claims]
    shipped, theirs = _gain(found["shipped"], "auto", "all"), _gain(found["off its grids"], "compensated", "all")
    figure = f"RMSE gain {shipped:.2f}× (the paper's network: {theirs:.2f}×)"
    rows.append(
        ['Ours: rule="auto" beats midpoint on jittered grids', figure, "held" if shipped > 1 else "did not hold"]
    )
    rows.append(_in_a_filter(found["in a filter"]))
    note = (
        "Claims are the paper's, with its published figures. A gain is midpoint's error over the method's. "
        "Held means: at least that accuracy, 90% of that cut, under 2% added, under 2× the time, gains within 5%."
    )
    return Table("Verdict", ["Claim", "Measured here", ""], rows, note, label_columns=3)
