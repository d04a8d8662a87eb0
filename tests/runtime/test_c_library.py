import json
import shutil
import subprocess
from functools import partial

import numpy as np
import pytest
from support import command, simulator

import rxn
from rxn.runtime.c_library import write_c_library
from rxn.runtime.simulator import compiled_model

pytestmark = [
    pytest.mark.skipif(not shutil.which("gcc"), reason="needs a C compiler"),
    pytest.mark.filterwarnings("ignore:notice"),
]

AWKWARD = ["<script>", "=1+1", "a,b", "a/b", '*/ "q" \\ ??/ %s', "NFκB"]
MODELS = {
    "gene": (
        f"""param k = 2, twice = 2 * k, start = 3, V = 1, lag = 40, follows = k + 1; volume V
        species X = 10 * start, Y = X / 2, {", ".join(f"`{name}` = 1" for name in AWKWARD)}; rounded species R = k / 3
        make: 0 -> X @ twice * 10 after lag; 2 X -> Y @ 0.01; Y => `a/b` @ Y * hill(X, initial(X), 2.5) * follows
        0 => R @ 1 + sin(time); every lag: k = k + 1; stop when `a/b` > 500; observe third = X / 3, both = X + Y""",
        "direct",
    ),
    "events": (
        """param k = 1, last = 0; species X, On, Off = 1, N; Off <-> On @ 20, 20; 0 -> X @ k after 3
        when On > 0 after 40 with trigger_values, priority 1: N = N + 1, last = time
        when On > 0 after 40 with priority 1: N = floor(N / 2)""",
        "direct",
    ),
    "cell": (
        """variable V = 1, p; V' = V / 30; p' = X - p; volume V; species X; 0 -> 2 X @ 1 after 9
        when V >= 2: divide, V = V / 2""",
        "direct",
    ),
    "draws": (
        """param b = 3, k = gamma(2, 1); species X = poisson(9), P, Q; at 1: X = binomial(X, 0.5); P -> 0 @ 1
        make: 0 -> (geometric(b)) P @ k; 0 -> (poisson(b)) Q @ 1 after uniform(0, 50); observe n = firings(make)""",
        "direct",
    ),
    "large": ("species S[1..80] = 9; for i in 1..79: S[i] -> S[i + 1] @ 0.1 * i", "rssa"),
    "real": ("species X = 10.5; 0 -> X @ 100; X -> 0 @ 1", "cle"),
    "stiff": ("species E = 10, S = 100, C, P; E + S <-> C @ 100, 10000; C -> E + P @ 0.1", "slow-scale"),
    "rates": ("species X = 10.5, Y; 0 => X @ if X < 50 then 100 else 0; X -> Y @ 1; when Y > 99: Y = 0", "ode"),
    "grid": (
        """space lattice 4 x 3; region left = x < 2; species A = 50 in left, B = floor(x) per voxel
        diffuse A @ 1; A + B -> 0 @ 0.01; observe near = sum(A in left)""",
        "auto",
    ),
}
TIMES = [0, 0.5, 20, 60, 100]
SEED, RUN = 2**64 - 5, 3

# usage: main MODEL [NAME VALUE]...
MAIN = r"""
#include <stdio.h>
%(includes)s
#define TRY(p, P) if (!strcmp(argv[1], #p)) { \
    static double times[] = {%(times)s}, samples[5 * P##_COLUMNS]; \
    static p##_settings settings; \
    p##_outcome outcome; \
    for (int n = 2; n < argc; n += 2) \
        if (!strcmp(argv[n], "max")) settings.max_firings = atol(argv[n + 1]); \
        else if (p##_set(&settings, argv[n], atof(argv[n + 1]))) return puts("cannot set"), P##_BAD_ARGUMENT; \
    if (p##_run(NULL, 1, 0, times + 1, 0, samples, NULL) != P##_BAD_ARGUMENT) return 99; \
    int code = p##_run(argc > 2 ? &settings : NULL, UINT64_C(%(seed)d), %(run)d, times, 5, samples, &outcome); \
    if (code) return printf("%%s: %%s\n", p##_message(code), outcome.culprit ? outcome.culprit : "none"), code; \
    printf("%%ld %%a\n", (long)outcome.firings, outcome.stop_time); \
    for (size_t n = 0; p##_name(n); n++) printf("%%ld %%s\n", (long)p##_column(p##_name(n)), p##_name(n)); \
    for (int n = 0; n < 5 * P##_COLUMNS; n++) printf("%%a ", samples[n]); \
}
int main(int argc, char **argv) { %(tries)s return 0; }
"""
STRICT = ["-O2", "-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Werror"]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """All the models in one program."""
    folder = tmp_path_factory.mktemp("c")
    for name, model in MODELS.items():
        write_c_library(
            compiled_model(simulator(*model)).program,
            compiled_model(simulator(*model)).inputs,
            folder / f"{name}.o",
        )
    parts = {"includes": "".join(f'#include "{name}.h"\n' for name in MODELS), "seed": SEED, "run": RUN}
    parts |= {"tries": " ".join(f"TRY({name}, {name.upper()})" for name in MODELS), "times": json.dumps(TIMES)[1:-1]}
    (folder / "main.c").write_text(MAIN % parts)
    objects = [f"{name}.o" for name in MODELS]
    flags = [*STRICT, "-std=c99", "-Wl,--fatal-warnings"]
    subprocess.run(["gcc", *flags, "main.c", *objects, "-lm", "-o", "main"], cwd=folder, check=True)
    return folder


def in_c(built, name, settings):
    arguments = [str(word) for pair in settings.items() for word in pair]
    return subprocess.run([built / "main", name, *arguments], capture_output=True, encoding="utf-8")


WATCHED = r"""
#include <stdio.h>
#include "real.h"
int main(int argc, char **argv) {
    double times[] = {50}, samples[REAL_COLUMNS];
    static real_settings settings;
    static real_evidence evidence;
    const char *culprit;
    real_set(&settings, "k", atof(argv[argc - 1]));
    for (uint64_t run = 0; run < 100; run++) real_run_watched(&settings, 1, run, times, 1, samples, NULL, &evidence);
    const char *warning = real_warning(&evidence, &culprit);
    if (warning) printf("%s: %s", culprit, warning);
    return 0;
}
"""


@pytest.mark.thorough
def test_c_gets_the_warning_of_an_approximate_method(folder):
    compiled = compiled_model(simulator("param k = 1; species X; 0 -> X @ k; X -> 0 @ 1", "cle"))
    write_c_library(compiled.program, compiled.inputs, folder / "real.o")
    (folder / "main.c").write_text(WATCHED)
    subprocess.run(["gcc", *STRICT, "main.c", "real.o", "-lm", "-o", "main"], check=True)
    scarce, abundant = (subprocess.check_output(["./main", rate], text=True) for rate in ("0.1", "1000"))
    assert scarce.startswith("X: too few molecules")
    assert not abundant


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, {}) for name in MODELS),
        ("gene", {"k": 7, "start": 0.29 * 100, "V": 2.5, "a,b": 4}),
        ("gene", {"X": 8, "twice": 1, "follows": 0.5, "lag": 3}),
        ("grid", {"B": 24}),
    ],
    ids=str,
)
def test_c_gets_the_trajectory_of_python(built, name, settings):
    head, *columns, samples = in_c(built, name, settings).stdout.splitlines()
    run = partial(simulator(*MODELS[name]).run, times=TIMES, seed=SEED, set=settings)
    data, rows = run(runs=RUN + 1), np.reshape(list(map(float.fromhex, samples.split())), (len(TIMES), -1))
    assert [line.split(" ", 1)[1] for line in columns] == [name for name in data if name != "stop_time"]
    for first, column in (line.split(" ", 1) for line in columns):
        expected = data[column].values[-1].reshape(len(TIMES), -1)
        assert (rows[:, int(first) :][:, : expected.shape[1]] == expected).all()
    firings, stop_time = head.split()
    assert int(firings) == data.attrs["firings"] - run(runs=RUN).attrs["firings"]
    assert int(firings) > 0 or MODELS[name][1] == "ode"
    np.testing.assert_equal(float.fromhex(stop_time), data["stop_time"].values[RUN] if "stop_time" in data else np.nan)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("settings", "code", "shown"),
    [
        ({"third": 1}, 1, "cannot set"),
        ({"k": "nan"}, 1, "cannot set"),
        ({"X": 7}, 2, ": Y"),
        ({"R": 0.5}, 2, ": R"),
        ({"k": -0.3}, 2, ": R"),
        ({"X": 2**53}, 2, ": X"),
        ({"V": 0}, 2, "the volume"),
        ({"lag": 0}, 2, "the time of an event"),
        ({"twice": -1}, 4, "not a number: make"),
        ({"max": 10}, 9, "max_firings"),
    ],
    ids=str,
)
def test_what_python_refuses_is_a_return_code(built, settings, code, shown):
    done = in_c(built, "gene", settings)
    assert done.returncode == code and shown in done.stdout
    with pytest.raises(rxn.SimulationError if code > 2 else rxn.ModelError if code == 2 else rxn.Error):
        simulator(*MODELS["gene"]).run(times=TIMES, **{"max_firings": 10} if "max" in settings else {"set": settings})


def test_the_command_gives_code_for_a_shared_library_and_a_header_for_cpp(folder):
    (folder / "2 cells.rxn").write_text("species X")
    command("rxnc", "compile", "--emit", "c-library", "--native")
    (folder / "use.c").write_text(
        '#include "2 cells.h"\nint use(double *t) { return model_2_cells_run(0, 1, 0, t, 1, t, 0); }'
    )
    compiler = ["g++", "-std=c++11"] if shutil.which("g++") else ["gcc"]
    linking = ["-shared", "-fPIC", "-Wl,-z,text,--no-undefined", "2 cells.o", "-lm"]
    subprocess.run([*compiler, *STRICT, "use.c", *linking], check=True)
