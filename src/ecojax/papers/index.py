"""The built-in scenarios by name."""

from ecojax.core.errors import unknown_name
from ecojax.core.problem import Problem
from ecojax.papers import (
    amalia2018,
    amalia2018_claims,
    qiu2024,
    qiu2024_claims,
    rahmani2020,
    rahmani2020_claims,
    rebelo2022,
    rebelo2022_claims,
    yi2025,
    yi2025_claims,
)
from ecojax.papers.paper import Paper

PAPERS = {
    "qiu2024": qiu2024.PAPER,
    "rahmani2020": rahmani2020.PAPER,
    "amalia2018": amalia2018.PAPER,
    "rebelo2022": rebelo2022.PAPER,
    "yi2025": yi2025.PAPER,
}
CLAIMS = {
    "qiu2024": qiu2024_claims,
    "rahmani2020": rahmani2020_claims,
    "amalia2018": amalia2018_claims,
    "rebelo2022": rebelo2022_claims,
    "yi2025": yi2025_claims,
}
SCENARIOS = {f"{name}/{key}": s for name, paper in PAPERS.items() for key, s in paper.scenarios.items()}


def full_name(name: str) -> str:
    """A paper's name alone means its first scenario."""
    name = f"{name}/{next(iter(PAPERS[name].scenarios))}" if name in PAPERS else name
    if name not in SCENARIOS:
        raise unknown_name("scenario", name, SCENARIOS)
    return name


def scenario(name: str) -> Problem:
    name = full_name(name)
    printed = CLAIMS[name.split("/")[0]].PRINTED
    return SCENARIOS[name].build().replace(title=f"{name}: {SCENARIOS[name].summary}", claims=printed)


def paper_of(problem: Problem) -> Paper | None:
    """That of a built-in scenario, which its title names."""
    return PAPERS.get(problem.title.split(":")[0].split("/")[0])
