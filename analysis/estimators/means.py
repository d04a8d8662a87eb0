"""Estimates means from independent runs, or from antithetic pairs."""

from rxn.analysis.estimators.estimate import Estimate
from rxn.analysis.estimators.problem import EstimationProblem
from rxn.analysis.estimators.terms import Goal, Term, mean_and_error, sample_to_goal, share_stopped, warn_of_heavy_tails
from rxn.compiler.estimators.antithetic import AV_SSA, antithetic
from rxn.compiler.estimators.coupled_pair import paired_name
from rxn.compiler.estimators.observables import unchanged


def plain_mean(problem: EstimationProblem, goal: Goal) -> Estimate:
    """Estimate the means of the problem's expressions from independent runs."""
    return _mean(problem, Term(problem, unchanged, problem.settings), goal, "plain")


def antithetic_mean(problem: EstimationProblem, goal: Goal) -> Estimate:
    """Estimate the means from pairs of negatively correlated runs, by AV-SSA or AV-RSSA."""
    settings = problem.settings
    if problem.recipe(antithetic).choice.method.name == AV_SSA:
        return _mean(problem, Term(problem, antithetic, settings, group=2), goal, "antithetic")
    term = Term(problem, antithetic, settings | {paired_name(name): value for name, value in settings.items()})
    return _mean(problem, term, Goal(goal.tolerance, -(-goal.runs // 2)), "antithetic", paths=2)


def _mean(problem: EstimationProblem, term: Term, goal: Goal, estimator: str, paths: int = 1) -> Estimate:
    sample_to_goal(problem, [term], goal)
    problem.runs *= paths
    hint = "ask for more runs or a smaller tolerance; 'rxn probability' finds rare events"
    warn_of_heavy_tails([term], ["the runs"], hint)
    figures = list(mean_and_error(problem, [term]))
    return problem.estimate(figures, estimator, term.recipe.choice.method.name, share_stopped([term]))
