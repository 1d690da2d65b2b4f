"""The search's policy, driven in NumPy by a fake optimiser and replay. Nothing here compiles."""

import dataclasses

import numpy as np
import pytest

from ecojax.core.status import Code
from ecojax.optimization import settings
from ecojax.optimization.candidates.calibration import calibrate
from ecojax.optimization.candidates.candidate import beats, update_incumbent
from ecojax.optimization.candidates.replay import FixedSteps, HamiltonianSlopes, Replay
from ecojax.optimization.candidates.setup import Options, Request, Setup, Strategy
from ecojax.optimization.mesh.refinement import Refinement, refine
from ecojax.optimization.multistart import blank_candidate, multistart
from ecojax.optimization.transcription.decisions import DecisionSpace, Kinds
from ecojax.optimization.transcription.grid import Grid, pad_grid
from ecojax.optimization.transcription.layout import Dimensions
from ecojax.optimization.transcription.nlp import DUPLICATE
from ecojax.optimization.verdict import Obstacles, mark_chattering, prefer_incumbent, verdict
from ecojax.runtime.kernels import kernel

TOLERANCE, CAP, INTERVALS = 1e-4, 5000, 10
YES, NO = np.True_, np.False_
NO_OBSTACLES = Obstacles(NO, NO, NO)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@dataclasses.dataclass
class Model:
    """One control in [0, 1], whose cost is the depth of the nearest well plus its mean square distance from that.

    The wells may swing in time. The grid adds `grid_error(count)` to the cost, and the fixed steps `step_error(step)`.
    No control whose mean is above `blows_up` can be simulated.
    """

    wells: dict = dataclasses.field(default_factory=lambda: {0.4: 1.0})
    swing: float = 0.0
    blows_up: float = np.inf
    grid_error: object = lambda count: 0.0
    step_error: object = lambda step: 0.0
    replays: int = 0

    def well(self, grid, u):
        return min(self.wells, key=lambda place: abs(place - grid.widths @ u[:, 0]))

    def best(self, grid, u, t):
        return (self.well(grid, u) + self.swing * np.sin(2 * np.pi * t))[:, None]

    def cost(self, grid, u):
        distance = grid.widths @ (u - self.best(grid, u, grid.middles))[:, 0] ** 2
        return self.wells[self.well(grid, u)] + distance + self.grid_error(int(grid.count))

    def replay(self, nlp, ramps):
        self.replays += 1
        u, zero, none = (ramps.opening + ramps.closing) / 2, np.float64(0), np.zeros(0)
        cost, values = self.cost(nlp.grid, u), np.ones((nlp.grid.nodes.size, 2))
        code = np.int64(Code.BLOW_UP if nlp.grid.widths @ u[:, 0] > self.blows_up else Code.COMPLETED)
        return Replay(values, cost, zero, none, np.ones(1), code, zero, np.int64(0), NO, zero, abs(cost), none, none)

    def by_fixed_steps(self, nlp, decisions, multipliers, values):
        cost = self.cost(nlp.grid, decisions) + self.step_error(nlp.step)
        # Refinement takes the lesser of the changes in the cost and in the Lagrangian. With NaN it is the cost's.
        return FixedSteps(cost, np.full(1, np.nan if self.grid_error(2) else 0), np.zeros(1), np.zeros(0))

    def outcomes(self, nlp, schedules):
        costs = np.array([self.cost(nlp.grid, u) for u in schedules.at(nlp.grid.middles)])
        return costs, 0 * costs

    def hamiltonian_slopes(self, nlp, ramps, values, costates):
        flat = np.zeros_like(ramps.opening)
        return HamiltonianSlopes(flat, flat, flat + 2, flat[:, 0])


@dataclasses.dataclass
class FakeOptimiser:
    """Goes to the bottom of the nearest well if it is allowed the iterations that it `needs`, and ends with `code`."""

    model: Model
    needs: int = 10
    code: object = lambda count: Code.CONVERGED
    runs: list = dataclasses.field(default_factory=list)

    def run(self, nlp, start, effort):
        self.runs.append((nlp, start, effort))
        grid, last = nlp.grid, effort.last if effort.trial is None else effort.trial
        if start.iterations + self.needs > last:
            return start._replace(code=np.int64(Code.MAX_ITERATIONS), iterations=last, decisions=start.decisions / 2)
        best = self.model.best(grid, start.decisions, grid.middles)
        is_known = effort.knows_an_optimum and np.allclose(best, effort.known_optimum)
        code = np.int64(DUPLICATE if is_known else self.code(int(grid.count)))
        found = dict(decisions=best, gradient=0 * best, residual=np.float64(0), code=code)
        return start._replace(**found, iterations=start.iterations + self.needs)

    @property
    def grids(self):
        return [int(nlp.grid.count) for nlp, _, _ in self.runs]


@pytest.fixture
def search(monkeypatch):
    """Return a function that gives the setup and the blank candidate of a search on a fake model."""
    monkeypatch.setattr(kernel, "_call", lambda self, _: pytest.fail(f"{self.function.__name__} would compile"))

    def make(model, first_order, newton=None, periods=True, exact=False, cap=CAP, **options):
        monkeypatch.setattr("ecojax.optimization.candidates.calibration.replay", model.replay)
        monkeypatch.setattr("ecojax.optimization.candidates.candidate.by_fixed_steps", model.by_fixed_steps)
        monkeypatch.setattr("ecojax.optimization.mesh.review.hamiltonian_slopes", model.hamiltonian_slopes)
        monkeypatch.setattr("ecojax.optimization.candidates.screening.outcomes", model.outcomes)
        monkeypatch.setattr("ecojax.optimization.multistart.suits_dynamic_programming", lambda setup: False)
        usual = dict(optimizer=None, bounded=True, has_cells=False, stiff=False, refine=True, starts=1, history=1)
        usual |= dict(breakpoints=0, most_intervals=5000, most_starts=options.get("starts", 1))
        options = Options(**usual | options)
        grid = Grid(np.linspace(0, 1, INTERVALS + 1), np.full(INTERVALS, 1 / INTERVALS), np.int64(INTERVALS))
        request = Request(None, options, pad_grid(grid, 40), np.float64(TOLERANCE), np.int64(cap), np.bool_(exact))
        kinds, zero, one = Kinds((), (), (False,), (False,), periods), np.zeros(1), np.ones(1)
        space = DecisionSpace(zero, one, zero, zero[0], np.ones(2), np.zeros((3, 0)), False, False, kinds)
        nothing = {field.name: 0 for field in dataclasses.fields(Dimensions)} | dict(blocks=(), sign=1.0)
        dims = Dimensions(**nothing | dict(values=2, states=1, series=1, steps_are_free=True, depth=64))
        setup = Setup(request, dims, space, one[0], one, Strategy(first_order, newton))
        return setup, blank_candidate(setup, request.grid)

    return make


def solved(search, model, optimiser=None, **options):
    setup, blank = search(model, optimiser or FakeOptimiser(model), **options)
    found = refine(setup, multistart(setup, blank, None).best)
    return found, Code(verdict(setup, found, NO_OBSTACLES))


def test_the_best_of_the_starts_wins_and_a_duplicate_takes_the_known_cost(search):
    model = Model(wells={0.05: 3.0, 0.5: 2.0, 0.95: 1.0})
    starts = multistart(*search(model, FakeOptimiser(model), starts=4), None)
    # Mid-range comes first, and then the best simple schedule.
    assert starts.costs[:2] == pytest.approx([2, 1]) and starts.tried == 4
    assert starts.winner == 1 and starts.best.iterate.decisions[0] == pytest.approx(0.95)

    model = Model()
    starts = multistart(*search(model, FakeOptimiser(model), starts=4), None)
    assert starts.costs == pytest.approx([1, 1, 1, 1]) and starts.winner == 0
    # Only the first start and its optimum were replayed: the others borrowed its scales, and were given up.
    assert model.replays == 2 and not starts.best.is_borrowing


def test_starts_go_on_while_they_are_cheap(search):
    assert multistart(*search(Model(), FakeOptimiser(Model()), starts=4, most_starts=32), None).tried == 32


def test_dear_starts_go_on_while_new_optima_turn_up(search, monkeypatch):
    monkeypatch.setattr("ecojax.optimization.settings.WORK_OF_CHEAP_STARTS", 0)

    def tried(model):
        starts = multistart(*search(model, FakeOptimiser(model), starts=4, most_starts=32), None)
        return starts.tried, len(set(starts.costs[: starts.tried].round(6)))

    assert tried(Model()) == (4, 1)
    assert tried(Model(wells={0.2: 1.0, 0.6: 2.0})) == (8, 2)


def test_a_narrow_well_is_found_by_the_screening(search):
    model = Model(wells={0.3: 2.0, 0.71: 2.0, 0.73: 1.0, 0.75: 2.0})
    assert multistart(*search(model, FakeOptimiser(model), starts=2), None).best.replay.cost == pytest.approx(1)


def test_a_guess_takes_the_place_of_the_first_start(search):
    model = Model(wells={0.5: 2.0, 0.95: 1.0})
    assert multistart(*search(model, FakeOptimiser(model)), np.full((40, 1), 0.9)).costs == pytest.approx([1])


def test_a_first_start_that_cannot_be_simulated_is_made_milder(search):
    model = Model(wells={0.05: 1.0}, blows_up=0.1)
    optimiser = FakeOptimiser(model)
    assert multistart(*search(model, optimiser), None).best.converged
    assert optimiser.runs[0][1].decisions[0] == pytest.approx(0.5 / 9)


def test_if_no_start_can_be_simulated_the_replay_says_why(search):
    model = Model(blows_up=-1)
    setup, blank = search(model, optimiser := FakeOptimiser(model))
    assert multistart(setup, blank, None).best.code == Code.BLOW_UP
    assert model.replays == 1 + settings.RETREATS and not optimiser.runs


def test_newton_takes_over_from_the_start_itself_and_keeps_the_later_starts(search):
    model = Model(wells={0.05: 2.0, 0.5: 1.0})
    slow, newton = FakeOptimiser(model, needs=10**4), FakeOptimiser(model)
    best = multistart(*search(model, slow, newton, starts=2), None).best
    assert best.converged and best.needs_newton and (len(slow.runs), len(newton.runs)) == (1, 2)
    assert best.iterate.iterations == settings.GRADIENTS_FROM_A_START + newton.needs
    assert newton.runs[0][1].decisions[0] == 0.5
    assert newton.runs[1][2].last == settings.NEWTON_STEPS_OF_A_CHALLENGER


def test_newton_is_not_called_if_the_first_order_method_is_quick(search):
    model = Model()
    newton = FakeOptimiser(model)
    assert multistart(*search(model, FakeOptimiser(model), newton, starts=4), None).best.converged
    assert not newton.runs


def test_an_optimum_is_found_again_with_steps_that_agree_with_its_replay(search):
    model = Model(step_error=lambda step: step**4 / 2)
    optimiser = FakeOptimiser(model)
    best = multistart(*search(model, optimiser), None).best
    assert [nlp.step for nlp, _, _ in optimiser.runs] == pytest.approx([0.1, 0.05])
    assert optimiser.runs[1][2].warm and best.mismatch == pytest.approx(0.05**4 / 2)


@pytest.fixture
def candidate(search):
    """Return a function that makes a candidate with one final constraint, and the setup that it has."""
    setup, blank = search(Model(), None)
    start = calibrate(setup, blank)
    start = start.with_nlp(scales=start.nlp.scales._replace(cost=np.float64(1), violations=np.ones(1)))

    def make(cost=1.0, code=Code.CONVERGED, violation=0.0, step_error=0.0, replayed=Code.COMPLETED, iterations=10):
        run = start.replay._replace(cost=np.float64(cost), violations=np.array([violation]), code=np.int64(replayed))
        found = start.with_iterate(code=np.int64(code), iterations=np.int64(iterations), final_multipliers=np.zeros(1))
        return found._replace(replay=run, step_error=np.float64(step_error))

    make.setup = setup
    return make


def test_the_ranking_of_candidates(candidate):
    ranked = [
        candidate(0.9, Code.STALLED),
        candidate(1.0),
        candidate(1 - TOLERANCE / 2, Code.STALLED),
        candidate(2.0),
        candidate(0.5, Code.INFEASIBLE, violation=0.1),
        candidate(0.1, Code.INFEASIBLE, violation=0.2),
        candidate(0.0, replayed=Code.BLOW_UP),
    ]
    for i, one in enumerate(ranked):
        assert [bool(beats(one, other)) for other in ranked] == [i < j for j in range(len(ranked))]
    assert not beats(candidate(1 - TOLERANCE / 4), candidate(1.0), by=0.5)


def test_bad_steps_discredit_an_unconverged_candidate_unless_it_never_took_them(candidate):
    doubtful = candidate(0.5, Code.STALLED, step_error=0.1)
    assert not beats(doubtful, candidate(1.0))
    assert beats(doubtful._replace(is_unoptimised=YES), candidate(1.0))


def test_the_incumbent_is_the_cheapest_feasible_replay(candidate):
    tried = candidate(0.1, violation=1.0), candidate(2.0), candidate(1.5, Code.STALLED), candidate(3.0)
    assert update_incumbent(*tried).replay.cost == 1.5


@pytest.mark.parametrize(("size", "grids"), [(1e-4, [10, 20]), (1.0, [10, 20, 40, 80, 160, 320])])
def test_the_grid_is_halved_until_the_error_in_the_cost_is_within_the_tolerance(search, size, grids):
    model = Model(grid_error=lambda count: size / count**2)
    found, code = solved(search, model, optimiser := FakeOptimiser(model))
    assert code == Code.CONVERGED and optimiser.grids == grids
    assert found.best.replay.cost - 1 < found.error <= TOLERANCE


def test_a_cost_that_never_settles_is_inaccurate_at_the_largest_grid(search):
    model = Model(grid_error=lambda count: 1 / np.log(count))
    found, code = solved(search, model, most_intervals=200)
    assert code == Code.INACCURATE and found.best.nlp.grid.count == 160


def test_a_finer_grid_may_cure_a_failure_but_only_so_many_are_tried(search):
    model = Model()
    cured = FakeOptimiser(model, code=lambda count: Code.STALLED if count < 40 else Code.CONVERGED)
    assert solved(search, model, cured)[1] == Code.CONVERGED and cured.grids == [10, 20, 40, 80]
    failing = FakeOptimiser(model, code=lambda count: Code.STALLED)
    assert solved(search, model, failing)[1] == Code.STALLED and len(failing.grids) == settings.FAILED_GRIDS


def test_no_finer_grid_is_tried_where_none_can_help(search):
    model = Model()
    unbounded = FakeOptimiser(model, code=lambda count: Code.UNBOUNDED)
    assert solved(search, model, unbounded)[1] == Code.UNBOUNDED and unbounded.grids == [10]
    capped = FakeOptimiser(model)
    assert solved(search, model, capped, cap=capped.needs)[1] == Code.MAX_ITERATIONS and capped.grids == [10]
    model = Model(step_error=lambda step: 0.01)
    assert solved(search, model, biased := FakeOptimiser(model))[1] == Code.INACCURATE and biased.grids == [10]


def test_the_grid_is_refined_further_for_exact_controls(search):
    (rough, first), (exact, second) = (solved(search, Model(swing=0.3), periods=False, exact=e) for e in (False, True))
    assert first == second == Code.CONVERGED
    assert rough.review.error > TOLERANCE**0.5 / 10 > exact.review.error
    assert rough.extra_grids == 0 < exact.extra_grids


def test_an_accurate_answer_is_kept_if_a_grid_for_the_controls_fails(search):
    model = Model(swing=0.3)
    failing = FakeOptimiser(model)
    failing.code = lambda count: Code.CONVERGED if len(failing.runs) <= 2 else Code.STALLED
    found, code = solved(search, model, failing, periods=False, exact=True)
    assert code == Code.CONVERGED and found.best.nlp.grid.count == failing.grids[1] and len(failing.runs) == 3


def refined(best, grid_error=0.0):
    error, none = np.float64(grid_error), np.int64(0)
    return Refinement(best, None, error, error, none, none, np.float64(1))


@pytest.mark.parametrize(
    ("ending", "grid_error", "code"),
    [
        ({}, 0, Code.CONVERGED),
        ({}, 1e-3, Code.INACCURATE),
        (dict(step_error=1e-3), 0, Code.INACCURATE),
        (dict(violation=1e-3), 0, Code.INACCURATE),
        (dict(iterations=CAP), 1e-3, Code.MAX_ITERATIONS),
        (dict(code=Code.MAX_ITERATIONS, iterations=CAP), 0, Code.MAX_ITERATIONS),
        (dict(code=Code.MAX_ITERATIONS), 0, Code.STALLED),
        (dict(code=Code.INFEASIBLE, violation=0.1), 0, Code.INFEASIBLE),
        (dict(code=Code.INFEASIBLE), 0, Code.STALLED),
        (dict(replayed=Code.BLOW_UP), 0, Code.BLOW_UP),
        (dict(replayed=Code.INACCURATE, iterations=CAP), 0, Code.MAX_ITERATIONS),
    ],
)
def test_the_verdict(candidate, ending, grid_error, code):
    assert verdict(candidate.setup, refined(candidate(**ending), grid_error), NO_OBSTACLES) == code


def test_the_error_of_a_given_grid_is_no_failure(candidate):
    setup = candidate.setup._replace(request=candidate.setup.request.with_options(refine=False))
    assert verdict(setup, refined(candidate(), 1.0), NO_OBSTACLES) == Code.CONVERGED


def test_an_obstacle_explains_only_what_it_can_cause(candidate):
    def explained(obstacle, **ending):
        return verdict(candidate.setup, refined(candidate(**ending)), NO_OBSTACLES._replace(**{obstacle: YES}))

    assert explained("unplaced") == Code.TOO_MANY_JUMPS
    assert explained("ending_jumps") == explained("stretched", code=Code.STALLED) == Code.FIX_THE_HORIZON
    assert explained("stretched") == Code.CONVERGED
    assert explained("stretched", replayed=Code.BLOW_UP) == Code.BLOW_UP


def test_an_incumbent_that_clearly_beats_the_answer_is_returned_as_stalled(candidate):
    def answer(incumbent, **ending):
        found = prefer_incumbent(candidate.setup, refined(candidate(**ending)), incumbent)
        return found.best.replay.cost, verdict(candidate.setup, found, NO_OBSTACLES)

    assert answer(candidate(0.9)) == (0.9, Code.STALLED)
    assert answer(candidate(1 - TOLERANCE)) == answer(candidate(0.9, violation=0.1)) == (1, Code.CONVERGED)
    assert answer(candidate(0.9), code=Code.TOO_MANY_JUMPS) == (1, Code.TOO_MANY_JUMPS)


@pytest.mark.parametrize(("gain", "code"), [(TOLERANCE / 2, Code.CONVERGED), (2 * TOLERANCE, Code.CHATTERING)])
def test_switches_that_still_gain_by_doubling_chatter(candidate, gain, code):
    found = mark_chattering(refined(candidate()), np.float64(gain))
    assert found.error == gain and verdict(candidate.setup, found, NO_OBSTACLES) == code
