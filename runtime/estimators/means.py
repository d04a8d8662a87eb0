"""Means by independent runs, or by antithetic pairs."""

from rxn.compiler.questions.antithetic import AV_SSA, antithetic
from rxn.compiler.questions.asking import unchanged
from rxn.compiler.questions.twins import twin
from rxn.runtime.estimators.estimate import Estimate
from rxn.runtime.estimators.question import Question
from rxn.runtime.estimators.terms import Goal, Term, doubt, figures, reach


def plain_mean(question: Question, goal: Goal) -> Estimate:
    return _mean(question, Term(question, unchanged, question.settings), goal, "plain")


def antithetic_mean(question: Question, goal: Goal) -> Estimate:
    settings = question.settings
    if question.design(antithetic).choice.method.name == AV_SSA:
        return _mean(question, Term(question, antithetic, settings, group=2), goal, "antithetic")
    term = Term(question, antithetic, settings | {twin(name): value for name, value in settings.items()})
    return _mean(question, term, Goal(goal.tolerance, -(-goal.runs // 2)), "antithetic", paths=2)


def _mean(question: Question, term: Term, goal: Goal, estimator: str, paths: int = 1) -> Estimate:
    reach(question, [term], goal)
    question.runs *= paths
    doubt([term], ["the runs"], "ask for more runs or a smaller tolerance; 'rxn probability' finds rare events")
    return question.estimate(list(figures(question, [term])), estimator, term.design.choice.method.name)
