"""What each status means, and what to do about it."""

from ecojax.core.options import either, is_offered, option


def advice(status: str, time: float, subject: str) -> str:
    """Return the message for the name of a status, with the time and the state or constraint that it is about."""
    if_stiff = f" If the model is stiff, pass {option('stiff', True)}." * is_offered("stiff")
    over_horizons = either(
        "sweep(problem.replace(horizon=T), dict(horizon=[...]), optimize=True)",
        "ecojax sweep --set horizon=T --vary horizon=LO:HI --optimize",
    )
    return {
        "converged": ("The optimality conditions and the error tolerance are met."),
        "completed": ("The simulation reached the final time."),
        "inaccurate": (
            "The cost, or a constraint between the grid's times, misses the tolerance. If you set "
            f"{option('intervals')}, give more or leave them out; for an age-structured model give more "
            f"{either('cells', 'with --set cells=N')}. Otherwise the finest grid is too coarse: loosen "
            f"{option('tolerance')}, shorten the horizon, or bound a control that wants to be an impulse."
        ),
        "max_iterations": (
            f"The iteration cap came before the optimality conditions were met. Raise {option('max_iterations')}, or "
            f"leave the choice of {option('optimizer')} to ecojax."
        ),
        "stalled": (
            "The optimiser makes no more progress, yet the optimality conditions are not met. First give "
            f"{either('a guess or ')}more {option('starts')}, and leave the choice of {option('optimizer')} to "
            "ecojax. If the model has a kink, write it with abs, min or max, not with a conditional or a table of a "
            f"state; with age structure, smooth it."
        ),
        "infeasible": (
            f"No schedule was found that meets the constraint '{subject}'. Relax it, widen the controls' bounds or "
            f"lengthen the horizon."
        ),
        "too_many_steps": (
            f"The integrator ran out of steps at t = {time:.6g}, where '{subject}' changes fastest. Look for a rate "
            f"that is singular there or oscillates very fast, or shorten the horizon.{if_stiff}"
        ),
        "blow_up": (
            f"'{subject}' grows without bound near t = {time:.6g}. Check the signs in its equation, shorten the "
            f"horizon, or give controls{either(' (or a guess)')} that keep it finite."
        ),
        "no_minimum": (
            "The fit stopped short of a minimum: its profiles keep finding better values. Give better first guesses "
            f"or more {option('starts')}, or estimate fewer names."
        ),
        "no_derivative": (
            "The value is sound, but has no derivative in any name. Look for a log, root or fractional power of a "
            "state that is zero."
        ),
        "too_many_jumps": (
            "The model changes at more times than can be followed: 100000, or 10000 in float32"
            f"{either(', or for a solve under jit or vmap 256 that repeat')}. Shorten the horizon, average the fast "
            f"changes, or use float64{either(' outside jit')}."
        ),
        "sliding": (
            f"From t = {time:.6g} the state slides along a threshold: the rates on each side push it back to the "
            "other. Smooth the switch: in place of if(x > c, a, b) write b + (a - b)*(1 + tanh((x - c)/w))/2, with a "
            "small w."
        ),
        "threshold": (
            "A rate, cost or constraint jumps at a threshold that the search could not follow. Smooth it: in place of "
            "if(x > c, a, b) write b + (a - b)*(1 + tanh((x - c)/w))/2, with w "
            f"about a tenth of c. Then narrow w{either(', giving each answer as the next guess')}."
        ),
        "unbounded": (
            "The cost keeps improving as a control grows without limit, so there is no optimum. Give each control "
            "finite bounds, and check the signs in the cost and whether it is to be minimised or maximised."
        ),
        "fix_the_horizon": (
            "The horizon is free and the problem jumps at set times, which a grid that stretches with the horizon "
            f"could not follow. Fix the horizon, and find the best one with a sweep: {over_horizons}."
        ),
        "endless_pulses": (
            f"'{subject}' triggers itself without end near t = {time:.6g}: it acts again at once, or has acted 4000 "
            "times. Make its change take the state well clear of its condition, or shorten the horizon."
        ),
        "chattering": (
            "The cost still improves with the number of switches, at 128. Limit them with switches, hold the "
            f"controls over periods, or loosen {option('tolerance')}."
        ),
        "negative_lag": ("A lag is negative, and would read the future. Each must be 0 or more."),
        "long_lag": (
            f"By t = {time:.6g} the longest lag spans more steps than can be kept.{if_stiff} Otherwise loosen "
            f"{option('tolerance')}{either(', or call simulate outside jit and vmap, where it makes more room')}."
        ),
        "unmixed": (
            "The chains disagree, have too few effective draws, or diverged, so they do not show the posterior. Give "
            "tighter priors or bounds, fix a name that the data cannot pin down, or take more draws."
        ),
        "too_rough": (
            "Even the shortest steps of the paths, or the finest schedule, change by more than the tolerance when they "
            f"are halved. Loosen {option('tolerance')}, shorten the horizon, or average a very fast process."
        ),
        "few_paths": (
            f"The mean of '{subject}' rests on a few rare paths, so it and its standard error may be far off. The "
            f"quantiles hold. Give more {option('paths')}, shorten the horizon, or follow a logarithm."
        ),
        "coarse_rule": (
            "The rule was still improving when the work allowed ran out, or it does worse than the schedule. Its cost "
            f"is what it really gives. Loosen {option('tolerance')}, narrow wide bounds, or try the other "
            f"{option('method')}."
        ),
        "interrupted": "The search was stopped. This is the best schedule that it had found, and need not be optimal.",
        "unsettled": ("The sweep did not settle within its cap. Raise damping, pass accelerate=True, or use solve."),
        "diverged": (
            "The sweep's states or costates left the finite numbers. Check the costate equations with verify, give "
            "more intervals, or use solve."
        ),
        "negative_density": (
            f"The density is negative at t = {time:.6g}. Check that neither the fertility nor the initial density is "
            "negative at any age up to max_age."
        ),
        "not_a_number": (
            f"The equation for '{subject}', or its derivative, is not a number near t = {time:.6g}. Look for a "
            "division by zero, or a log, root or fractional power of a value that reaches zero."
        ),
    }[status]
