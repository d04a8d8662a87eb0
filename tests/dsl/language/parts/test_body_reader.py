import pytest
from support import error_of

import rxn
from rxn.dsl.language.printer import model_text

SPACE = "space lattice 10 x 10; region core = x < 5; species A, B; param p = 1\n"
KEYWORDS = "body place refine on contact by bodies radius diffusion probability absorb convert release vanish become"
EVERYTHING = """
const N = 2
refine core by 2; refine bodies by 2
body Droplet radius p, diffusion 0.5 [um^2/min] {
    volume 2
    species coat = 10 * p, A, S[1..N] = 1
    fixed species enzyme = 3
    for i in 1..N: enzyme + S[i] <-> enzyme + A @ i, 2
    on contact A with probability 0.1 where coat > 0: absorb, A = A + 1
    on contact B: convert A, release B
    when coat == 0 and core: release 2 A, release (S[1] + 1) B, release coat A, become Rock
    when x > 9: vanish
}
body Rock radius 500 [nm]
place N Droplet in core
for i in 1..N: place Rock at (8, 2 * i)
observe n = Droplet + Rock, fat = sum(S[2] in Droplet)
"""


def test_a_model_with_bodies_prints_back_the_same():
    model = rxn.parse(SPACE + EVERYTHING)
    assert rxn.parse(model_text(model)) == model
    droplet, rock = model.bodies
    assert (rock.radius.value, droplet.diffusion.value) == pytest.approx((0.5, 0.5 / 60))
    assert [len(part) for part in (droplet.species, droplet.reactions, droplet.rules, model.places)] == [5, 4, 4, 3]


@pytest.mark.parametrize("name", KEYWORDS.split())
def test_the_new_keywords_are_still_names(name):
    model = rxn.parse(
        f"space lattice 4 x 4; species {name} = 1, B; {name} -> B @ 1; {name} + B -> 0 @ 1; {name}: B -> {name} @ 1\n"
        f"at 1: {name} = {name} + 1\n"
        f"body K radius 1 {{ species {name}; on contact {name}: {name} = 1, release {name} {name} }}; place K"
    )
    assert len(model.reactions) == 3
    assert rxn.parse(model_text(model)) == model


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("body K diffusion 1", "has no radius"),
        ("body K radius A", "a radius cannot depend on 'A'"),
        ("body K radius p; at 1: p = 2", "a radius cannot depend on 'p'"),
        ("body K radius 1 [s]", "a radius cannot have the unit"),
        ("body K radius 1, diffusion x", "diffusion cannot depend on 'x'"),
        ("body A radius 1", "declared twice"),
        ("body K radius 1 { species a, a }", "declared twice"),
        ("body K radius 1 { species a; a -> B @ 1 }", "'B' is not a species of 'K'"),
        ("body K radius 1 { species a; a -> 0 @ B }", "a body cannot depend on 'B'"),
        ("body K radius 1 { species a; a -> 0 @ time }", "cannot depend on 'time'"),
        ("body K radius 1 { species a; a -> 0 @ 1 after 1 }", "no delay"),
        ("body K radius 1 { when time > 1: vanish }", "cannot depend on 'time'"),
        ("body K radius 1 { when p > 1: absorb }", "no molecule to absorb"),
        ("body K radius 1 { when p > 1: p = 2 }", "'p' is not a species of 'K'"),
        ("body K radius 1 { on contact p: absorb }", "'p' is not a species"),
        ("body K radius 1 { on contact A: absorb, convert B }", "one 'absorb' or 'convert'"),
        ("body K radius 1 { on contact A: become L }", "unknown body 'L'"),
        ("body K radius 1 { on contact A: release }", "write release SPECIES"),
        ("body K radius 1 { param q = 1 }", "cannot stand inside a body"),
        ("body K radius 1 { at 1: vanish }", "cannot stand inside a body"),
        ("body K radius 1; place K at (1, 2, 3)", "has 2 coordinates"),
        ("body K radius 1; place 2 K at (1, 2)", "a point takes one body"),
        ("body K radius 1; place p K", "known when the model is compiled"),
        ("body K radius 1; A -> B @ K", "a reaction cannot depend on 'K'"),
        ("body K radius 1; A -> B @ 1 after 1", "cannot have delays"),
        ("body K radius 1; fixed species S", "cannot be fixed"),
        ("body K radius 1; observe n = sum(A in K)", "only a species of 'K'"),
        ("body K radius 1; at K: A = 1", "cannot depend on 'K'"),
        ("on contact A: absorb", "belongs inside a body"),
        ("when A > 1: vanish", "only a body can 'vanish'"),
        ("refine core by 0", "1 or more times"),
        ("refine core by 2.5", "whole number"),
        ("refine cor by 2", "did you mean 'core'"),
        ("refine core by 2; refine core by 3", "refined twice"),
    ],
)
def test_faults_are_named(text, message):
    assert message in error_of(SPACE + text)


def test_bodies_need_a_lattice_of_two_or_three_axes():
    assert "has no space" in error_of("body K radius 1")
    assert "2 or 3 axes" in error_of("space lattice 10; body K radius 1")


@pytest.mark.parametrize("splitting", ["refine core by 2", "body K radius 1; place K"])
def test_a_law_for_one_size_of_voxel_gets_a_warning(splitting):
    for law in ("0 => A @ 5", "A + B => 0 @ A * B", "A => 0 @ 1 / A", "A -> 0 @ B"):
        with pytest.warns(rxn.ModelWarning, match="splitting voxels changes its rate"):
            rxn.parse(f"{SPACE}{splitting}; {law}")
    assert not rxn.parse(f"{SPACE}{splitting}; A => 0 @ p * A / 2; 0 => A @ voxel_volume; A + B -> 0 @ x").warnings


def test_a_mesh_that_cannot_be_read_is_the_only_fault():
    assert error_of('space mesh "none.msh"; species A = 1 in core; observe n = sum(A in core)').count("error") == 1
