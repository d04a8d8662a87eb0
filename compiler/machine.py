"""From LLVM IR to object code, and from object code to a function that Python can call."""

import ctypes
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import llvmlite.binding as llvm

_LIGHT_PASSES = ("always_inliner", "sroa", "simplify_cfg", "loop_rotate")
_lock = threading.RLock()  # llvmlite shares one LLVM context


@dataclass(frozen=True)
class Target:
    """A CPU to compile for, in LLVM's terms."""

    triple: str
    cpu: str
    features: str

    @property
    def vector_width(self) -> int:
        """The number of doubles in one SIMD register."""
        enabled = self.features.split(",")
        return 8 if "+avx512dq" in enabled else 4 if "+avx2" in enabled else 2

    def __str__(self) -> str:
        return f"{self.triple} {self.cpu} {self.features} LLVM {llvm.llvm_version_info}"


@cache
def host() -> Target:
    """Return the CPU of this machine."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system; the CPU's name then implies them
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def translate(source: str, target: Target, form: str = "object", lightly: bool = False) -> bytes:
    """Optimise IR, fully or `lightly`, and return it as `llvm` text, `asm` text or `object` code."""
    with _lock:
        return _emit(llvm.parse_assembly(source, llvm.create_context()), _machine(target), form, lightly)


def linkable(sources: Sequence[str], exports: Mapping[str, str], target: Target | None) -> bytes:
    """Return one position-independent object for the system's linker, whose only symbols are `exports`, renamed.

    With no `target`, the code runs on any CPU of this architecture.
    """
    with _lock:
        context = llvm.create_context()
        module, *others = (llvm.parse_assembly(source, context) for source in sources)
        for other in others:
            module.link_in(other)
        for value in (*module.functions, *module.global_variables):
            if value.name in exports:
                value.name = exports[value.name]
            elif not value.is_declaration:
                value.linkage = "internal"
        return _emit(module, _machine(target or Target(host().triple, "", ""), jit=False), "object")


def _emit(module: Any, machine: Any, form: str, lightly: bool = False) -> bytes:
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    # Code is written at its width already, and loops over tables are too short to gain from unrolling.
    options.loop_vectorization = options.loop_unrolling = options.loop_interleaving = False
    options.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, options)
    manager = llvm.create_new_module_pass_manager() if lightly else passes.getModulePassManager()
    for name in _LIGHT_PASSES if lightly else ():
        getattr(manager, f"add_{name}_pass")()
    manager.run(module, passes)
    if form == "object":
        return bytes(machine.emit_object(module))
    return str(module if form == "llvm" else machine.emit_assembly(module)).encode()


class Library:
    """Object code loaded into this process. Its functions live as long as it does, and release the GIL as they run."""

    def __init__(self, code: bytes) -> None:
        with _lock:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(host()))
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def function(self, name: str) -> Callable[[int, int], int]:
        """Return an entry point, which takes the addresses of a workspace and of the tables."""
        signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
        with _lock:
            return signature(self._engine.get_function_address(name))


def _machine(target: Target, jit: bool = True) -> Any:
    if target.triple == host().triple:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    else:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
    # The JIT's default code model, since the loader may place code and constants gigabytes apart.
    kind = {"jit": True} if jit else {"reloc": "pic", "codemodel": "small"}
    return llvm.Target.from_triple(target.triple).create_target_machine(target.cpu, target.features, opt=2, **kind)
