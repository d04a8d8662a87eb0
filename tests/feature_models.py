"""A piece of model text for each feature of the language, and for each pair of them that can act on each other.

A piece gives the means at time 1 of what it makes, for each unit of the parameter `size`. Most pieces make their
molecules from the 100 of G, so that a mean is 100 times the integral of a rate.
"""

from functools import cache
from math import e, exp, log

import rxn

COMMON = "param size = 1; species G = 100 * size, Made; G -> G + Made @ 1", {"Made": 100}
NANOMOLAR = 0.602214076
"""Molecules in a femtolitre."""

# A crosses the membrane at 1 / (1 / P + spacing / D), which is 0.5.
# The lamp's integral is 0.225 up to time 0.5, 0.64375 up to 0.75, and 0.9 up to 1.
PIECES = {
    "variables": (
        "variable v = 1, u; v' = -v; species V; G -> G + V @ v; species Few = 4 * size; Few -> 0 @ 1; u' = Few",
        {"V": 100 - 100 / e, "u": 4 - 4 / e},
    ),
    "draws": (
        """param r = gamma(50, 0.02); species R, Burst = poisson(50 * size)
        G -> G + R @ r; G -> G + (geometric(2)) Burst @ 1""",
        {"R": 100, "Burst": 250},
    ),
    "inputs": ("input lamp from (0.2, 0), (0.6, 2), (0.8, 1); species I; G -> G + I @ lamp", {"I": 90}),
    "division": ("species D; G -> G + D @ 1; at 0.5: divide 0.6 keeping OTHERS", {"D": 80}),
    "compartments": (
        """compartment cell = 2, nucleus = 0.5; species C in cell, J = 10 * size in nucleus, K = 10 in nucleus
        J + K -> J + K + C @ 0.5""",
        {"C": 100},
    ),
    "delays": ("species L; G -> G + L @ 1 after 0.25", {"L": 75}),
    "events": (
        "param k = 1; species E; G -> G + E @ k; at 0.3: k = 2; when k > 1 after 0.3: k = 0.5",
        {"E": 110},
    ),
    "units": ("species U; G -> G + U @ 90 [1/min]", {"U": 150}),
    "space": (
        """space lattice 2 x 2 x 2, spacing 1; region left = x < 1; region right = not left; region top = y > 1
        region low = not top; species S = 100 * size in low; diffuse S @ 1; observe far = sum(S in top)""",
        {"far": 50 - 50 / e**2},
    ),
    "membranes": (
        """membrane skin between left and right; species M = 100 * size on skin, A = 100 * size in left, Shed
        diffuse M, A @ 1; diffuse A @ 1 across skin; M -> M + Shed @ 1 in right
        observe crossed = sum(A in right), shed = sum(Shed in right)""",
        {"crossed": 50 - 50 / e, "shed": 100},
    ),
    "variables draws": ("variable w = uniform(0.5, 1.5); w' = r; species VR; G -> G + VR @ w", {"VR": 150}),
    "variables inputs": ("variable lit; lit' = size * lamp", {"lit": 0.9}),
    "variables division": ("species VD; G -> G + VD @ v", {"VD": 60 + 40 * exp(-0.5) - 100 / e}),
    "variables compartments": ("compartment bud = v; species VC in bud; 0 -> VC @ 100 * size", {"VC": 100 - 100 / e}),
    "variables delays": ("variable age; age' = 1; species VL; G -> G + VL @ v after age", {"VL": 100 - 100 / e**0.5}),
    "variables events": ("variable mark; when v < 0.5: mark = size * time", {"mark": log(2)}),
    "variables units": (
        "variable q = 2 [nM]; q' = -60 [1/min] * q; species VU; G -> G + VU @ 1 [1/(nM*s)] * q",
        {"VU": 200 - 200 / e},
    ),
    "draws inputs": ("species RI; G -> G + (poisson(lamp)) RI @ 1", {"RI": 90}),
    "draws division": ("species RD; G -> G + (geometric(2)) RD @ r", {"RD": 160}),
    "draws compartments": ("compartment drop = uniform(1, 3); species RC in drop; 0 -> RC @ 50 * size", {"RC": 100}),
    "draws delays": ("species RL; G -> G + (poisson(2)) RL @ 1 after uniform(0, 1)", {"RL": 100}),
    "draws events": ("param T = uniform(0.1, 0.9); species RE; at T: RE = poisson(100 * size * T)", {"RE": 50}),
    "draws units": ("param pace = gamma(8, 15 [1/min]); species RU; G -> G + RU @ pace", {"RU": 200}),
    "inputs division": ("species ID; G -> G + ID @ lamp", {"ID": 81}),
    "inputs compartments": ("species IC in cell; 0 -> IC @ 50 * size * lamp", {"IC": 90}),
    "inputs delays": ("species IL; G -> G + IL @ lamp after 0.25", {"IL": 64.375}),
    "inputs events": ("param ie = 0; species IE; G -> G + IE @ ie; when lamp > 1.75: ie = 1", {"IE": 45}),
    "inputs units": ("input ramp from (0, 0), (1 [min], 120); species IU; G -> G + IU @ 1 [1/s] * ramp", {"IU": 100}),
    "inputs space": ("species IS; G -> G + IS @ lamp in left", {"IS": 45}),
    "inputs membranes": ("species IM on skin; 0 -> IM @ 25 * size * lamp", {"IM": 90}),
    "division compartments": ("species DC in cell; 0 -> DC @ 50 * size", {"DC": 80}),
    "division delays": ("species DL; G -> G + DL @ 1 after 0.25", {"DL": 55}),
    "division events": ("species DE; when k > 1: DE = 100 * size", {"DE": 60}),
    "division units": ("species DU; G -> G + DU @ 60 [1/min]", {"DU": 80}),
    "compartments delays": ("species CL in cell; 0 -> CL @ 50 * size after 0.25", {"CL": 75}),
    "compartments events": (
        "compartment sac = 1; species CE in sac; 0 -> CE @ 50 * size; at 0.2: sac = 3",
        {"CE": 130},
    ),
    "compartments units": (
        "compartment vesicle = 2 [fL]; species CU in vesicle; 0 -> CU @ size * 50 [nM/s]",
        {"CU": 100 * NANOMOLAR},
    ),
    "delays events": ("species LE; G -> G + LE @ 1 after 0.4 * k", {"LE": 50}),
    "delays units": ("species LU; G -> G + LU @ 1 after 0.005 [min]", {"LU": 70}),
    "delays space": ("species LS; G -> G + LS @ 1 after 0.25 in left; observe late = sum(LS in left)", {"late": 37.5}),
    "delays membranes": ("species LM on skin; M -> M + LM @ 1 after 0.25", {"LM": 75}),
    "events units": ("param eu = 0 [1/s]; species EU; G -> G + EU @ eu; at 0.01 [min]: eu = 60 [1/min]", {"EU": 40}),
    "events space": (
        "species ES; diffuse ES @ 1; at 0.5: ES = 100 * size in low; observe spread = sum(ES in top)",
        {"spread": 50 - 50 / e},
    ),
    "events membranes": ("species EM on skin; EM -> 0 @ 1; at 0.2: EM = 100 * size", {"EM": 100 / e**0.8}),
    "units space": ("species US; 0 -> US @ size * 25 [nM/s] in left", {"US": 100 * NANOMOLAR}),
    "units membranes": ("species UM on skin; 0 -> UM @ size * 1500 [1/(um^2*min)]", {"UM": 100}),
}
FEATURES = [name for name in PIECES if " " not in name]


@cache
def pieces_of(features):
    features = {*features, *["space"] * ("membranes" in features)}
    return {"": COMMON} | {name: piece for name, piece in PIECES.items() if set(name.split()) <= features}


def text_of(features):
    """Division spares the species of the pieces that are not about it."""
    text = "\n".join(text for text, _ in pieces_of(features).values())
    if "division" in features:
        spared = rxn.parse(text_of(features - {"division"})).species
        text = text.replace("OTHERS", " and ".join(each.name for each in spared))
    return text


def means_of(features):
    return {name: mean for _, means in pieces_of(features).values() for name, mean in means.items()}
