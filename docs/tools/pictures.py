"""Draws the pictures of the README, the tutorial and the gallery into docs/pictures.

    python docs/tools/pictures.py [NAME ...]    README, tutorial, or example models; all by default

A page's pictures come from running its own examples. A model's comes from `rxn run --plot`, with the options below.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

from PIL import Image

from rxn.cli import rxn as rxn_command
from rxn.cli import rxnc as rxnc_command

ROOT = Path(__file__).resolve().parents[2]
PICTURES = ROOT / "docs/pictures"
PAGES = {"README": ROOT / "README.md", "tutorial": ROOT / "docs/tutorial.md"}
PAGE_WIDTH, GALLERY_WIDTH = 900, 560

RUN_OPTIONS = {
    "autorepressor": "--record protein",
    "bursting_gene": "--record P",
    "camp_pka": "--record PKAc --points 2",
    "conversion": "--record A1,body --points 2",
    "crowding": "--record A,body --points 2",
    "cyclic_chain": "--record S[0] --until 2",
    "cyclical": "--record S2",
    "dimer_expression": "--record D",
    "dividing_cell": "--record P",
    "epidemic": "--record incidence --runs 20",
    "exclusive_switch": "--record NA",
    "fully_connected": "--record S[1] --define N=10 --runs 20",
    "gene_expression": "--record P2",
    "gene_expression_hill": "--record P2",
    "independent": "--record S[1] --define N=10",
    "ligand_receptor": "--record C --runs 1 --points 2",
    "light_driven_gene": "--record P --runs 20",
    "linear_chain": "--record S[20] --define N=41 --until 40",
    "lipolysis": "--record pHSL,body --points 2",
    "michaelis_menten": "--record ES",
    "min_oscillator": "--record Dm",
    "molecule_generator": "--record A --points 2",
    "multiscaled": "--record A[1] --define M=10 --until 10",
    "multiscaled_space": "--record A[1] --points 2",
    "nuclear_envelope": "--record Cargo --points 2",
    "nuclear_import": "--record Signal --points 2",
    "oregonator": "--record Y1,Y2",
    "phosphorylation": "--record PP --points 2",
    "potassium_channel": "--record S2",
    "production_decay": "--record mRNA",
    "radial": "--record A --points 2",
    "radial_reaction": "--record C --points 2",
    "repressilator": "--record P[1]",
    "sir": "--record I",
    "stiff_dimerisation": "--record S2",
    "toggle_switch": "--record lead",
    "turing": "--record U --points 2",
    "vilar": "--record R",
}
PLOT_KINDS = {"min_oscillator": "kymograph", "oregonator": "phase", "toggle_switch": "histogram"}


def run_command(words: list[str]) -> None:
    """Run `rxn` or `rxnc` in this process, which saves starting Python each time."""
    main = {"rxn": rxn_command.main, "rxnc": rxnc_command.main}[words[0]]
    output = io.TextIOWrapper(io.BytesIO())
    with mock.patch.object(sys, "argv", words), contextlib.redirect_stdout(output):
        try:
            main()
        except SystemExit as end:
            if end.code:
                raise


def keep(name: str, width: int) -> None:
    """Copy a picture from the working folder, with no more than `width` pixels across and few colours."""
    picture = Image.open(name).convert("RGB")
    picture.thumbnail((width, width), Image.Resampling.LANCZOS)
    picture.quantize(64, Image.Quantize.FASTOCTREE).save(PICTURES / name, optimize=True)


def draw_page(page: Path) -> None:
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "rxn":
            Path(f"{code.split()[1]}.rxn").write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                run_command(shlex.split(line))
    for name in re.findall(r"pictures/([\w-]+\.png)", text):
        keep(name, PAGE_WIDTH)


def draw_model(name: str) -> None:
    shutil.copytree(ROOT / "models", ".", dirs_exist_ok=True)
    run = ["rxn", "run", f"{name}.rxn", "--seed", "1", *RUN_OPTIONS[name].split()]
    if name in PLOT_KINDS:
        run_command([*run, "-o", f"{name}.nc"])
        run_command(["rxn", "plot", f"{name}.nc", "--kind", PLOT_KINDS[name]])
    else:
        run_command([*run, "--plot", f"{name}.png"])
    keep(f"{name}.png", GALLERY_WIDTH)


if __name__ == "__main__":
    for name in sys.argv[1:] or [*PAGES, *RUN_OPTIONS]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            if name in PAGES:
                draw_page(PAGES[name])
            else:
                draw_model(name)
