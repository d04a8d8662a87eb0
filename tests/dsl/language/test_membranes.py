"""The statements of membranes: what they mean, their units, and their errors."""

import pickle
from dataclasses import replace

import pytest
from meshes import write_mesh
from support import error_of

import rxn
from rxn.dsl.language.printer import model_text
from rxn.dsl.model.maths.expressions import evaluate
from rxn.dsl.model.space import Membrane, area

CELL = """space lattice 4 x 4 x 4; region cell = x < 2; region rest = not cell; membrane skin around cell
membrane wall_ between cell and rest; species L, R on skin, C on skin, P on wall_\n"""
WHOLE = (
    CELL
    + """species Q = 2 [1/um^2] on skin in cell, F = 3 per voxel on skin; diffuse R @ 1
diffuse L @ 0.3 [um/s] across wall_ in cell; L + P -> P @ 1 in rest; R => C @ R^2 / patch_area
observe density = R / area(skin), part = area(skin in rest); at 1: R = 5 on skin in cell"""
)


def test_a_model_with_membranes_prints_and_pickles_whole():
    model = rxn.parse(WHOLE)
    assert model.space.membranes == (Membrane("skin", "cell"), Membrane("wall_", "cell", "rest"))
    assert rxn.parse(model_text(model)) == model == pickle.loads(pickle.dumps(model))


@pytest.mark.parametrize(
    ("reaction", "constant"),
    [
        ("L + R -> C @ 602214076 [1/(M*s)]", 1),
        ("L -> R @ 1.25e-8 [m/s]", 0.0125),
        ("R + C -> C @ 2 [um^2/s]", 2),
        ("R + C -> C @ 6.02214076e11 [m^2/(mol*s)]", 1),
        ("0 -> R @ 60 [1/(um^2*min)]", 1),
        ("C -> L + R @ 60 [1/min]", 1),
    ],
)
def test_a_rate_constant_has_the_unit_of_its_partners(reaction, constant):
    assert evaluate(rxn.parse(CELL + reaction).reactions[0].rate, {}) == pytest.approx(constant)


@pytest.mark.parametrize("unit", ["1/um^2", "molecule/um^2"])
def test_a_density_fills_the_membrane(unit):
    species = rxn.parse(CELL + f"species Q = 2 [{unit}] on skin").declarations["Q"]
    assert evaluate(species.value, {area("skin"): 10}) == pytest.approx(20)
    assert species.rounded


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("L -> R @ 1 [1/s]", "expected [um/s]"),
        ("R + C -> C @ 1 [1/(M*s)]", "expected [um^2/s]"),
        ("L + R -> C @ 1 [um^2/s]", "expected [1/(M*s)]"),
        ("diffuse L @ 1 [um^2/s] across skin", "a permeability cannot have the unit"),
        ("species Q = 1 [nM] on skin", "for each area, [1/um^2]"),
        ("R => C @ 1 [uM/s]", "a propensity at a membrane cannot have the unit"),
        ("when R > 1 [nM]: C = 0", "'R' lives on a membrane, and has no concentration"),
        ("R -> P @ 1", "two membranes"),
        ("L -> 0 @ R", "write 'R' on both sides"),
        ("L => 0 @ patch_area", "involves no surface species"),
        ("diffuse R @ 1 across skin", "cannot cross one"),
        ("species Q = R per voxel", "cannot"),
        ("at 1: L = R per voxel", "lives elsewhere"),
        ("at 1: L = 1 on skin", "'L' does not live on 'skin'"),
        ("species Q on cell", "it is a region"),
        ("species Q in skin", "it is a membrane"),
        ("species Q on skim", "did you mean 'skin'"),
        ("param k = area(skin)", "a parameter cannot depend on 'area(skin)'"),
        ("observe a = area(2)", "takes the name of a membrane"),
        ("membrane other", "say where 'other' lies"),
        ("refine cell by 2", "membranes cannot have 'refine'"),
        ("body Rock radius 0.4; place 1 Rock", "membranes cannot have bodies"),
    ],
)
def test_a_fault_is_named(text, message):
    assert message in error_of(CELL + text)


def test_the_new_words_remain_free_as_names():
    text = """param on = 1, area = 2, across = 3; species membrane = on, around, between, patch_area
    membrane -> around @ on * area; membrane + around -> between @ across"""
    assert len(rxn.parse(text).reactions) == 2
    assert evaluate(rxn.parse("function area(r) = r^2; param a = area(3)").parameters[0].value, {}) == 9


def test_a_group_of_faces_is_a_membrane_only_once_it_is_used_as_one(tmp_path):
    space = write_mesh(tmp_path / "m.msh", 4, 2)
    assert not rxn.parse(f"{space}; species A = 1 in rim").space.membranes
    for use in ("species A on rim", "membrane rim; species A", "species A; diffuse A @ 1 across rim"):
        model = rxn.parse(f"{space}; {use}")
        assert model.space.membranes == rxn.parse(model_text(model)).space.membranes == (Membrane("rim", group="rim"),)
    assert "once 'membrane NAME' says so" in error_of(f"{space}; observe a = area(rim)")


def test_an_edited_model_is_checked_for_its_membranes():
    model = rxn.parse(WHOLE)
    assert not model.without_species("L").space.permeabilities
    with pytest.raises(rxn.ModelError, match="unknown membrane 'skin'"):
        rxn.compile(replace(model, space=replace(model.space, membranes=model.space.membranes[1:])))
