import pickle
from dataclasses import replace

import rxn
from rxn.dsl.formats import read_text
from rxn.runtime.execution.recipe import Recipe

TEXT = "species X = 5; X -> 0 @ 1; 0 -> X @ 2"


def program(model, options=None):
    return Recipe(model, "direct", options or {}).prepared().program


def test_a_process_compiles_a_recipe_once_however_many_tasks_bring_it():
    sent = pickle.dumps(Recipe(rxn.parse(TEXT), "direct", {}))
    assert pickle.loads(sent) is pickle.loads(sent)
    assert pickle.loads(sent).prepared().program is program(rxn.parse(TEXT))


def test_a_changed_model_another_file_or_another_option_has_its_own_program():
    model = rxn.parse(TEXT)
    assert len(program(model).plan.channels) == 2
    assert len(program(replace(model, reactions=model.reactions[:1])).plan.channels) == 1
    assert program(read_text(TEXT, "copy.rxn")).plan.model.source.name == "copy.rxn"
    assert program(model, {"stats": True}).plan.keeps_tallies
