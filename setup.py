"""Build the Cython kernels; the rest of the packaging is in pyproject.toml.

``GROUPPANEL_BUILD=checked`` adds bounds checks and AddressSanitizer, and
``GROUPPANEL_BUILD=report`` prints the loops that GCC vectorised.
"""

import gc
import multiprocessing
import os
import re
import sys
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# Neither -fno flag changes a result: they let loops with sqrt or a branch vectorise.
OPTIMISED = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"]
COMPILER_FLAGS = {
    "release": [*OPTIMISED, "-Wno-all"],
    "report": [*OPTIMISED, "-fopt-info-vec-optimized"],
    "checked": ["-O1", "-g", "-fsanitize=address", "-DGROUPPANEL_NO_DISPATCH"],
}
MACROS = [
    ("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION"),
    ("CYTHON_USE_PYLONG_INTERNALS", "0"),  # long shortcuts, which no loop needs
]
N_WORKERS = min(os.cpu_count() or 1, 8)

# Cython writes its memoryview support here, once, and not into every kernel.
SHARED = Path("grouppanel/_cyutility.c")
SHARED_NAME = "grouppanel._cyutility"

# Most of the C that Cython writes is glue: it unpacks arguments, counts references and
# raises errors. Optimising it would take most of the build, and save microseconds.
# "inline" only lets the compiler drop what is never called.
GLUE_MACRO = """
#if defined(__clang__)
#define GROUPPANEL_GLUE __attribute__((optnone)) __inline__
#elif defined(__GNUC__)
#define GROUPPANEL_GLUE __attribute__((optimize("O0"))) __inline__
#else
#define GROUPPANEL_GLUE
#endif
"""
C_FUNCTION = re.compile(
    r"^static (?P<head>[^;={}]*?(?P<name>\w+)\([^;{}]*\))\s*\{\n(?P<body>.*?)^\}",
    re.MULTILINE | re.DOTALL,
)

build = os.environ.get("GROUPPANEL_BUILD", "release")
if build not in COMPILER_FLAGS:
    raise SystemExit(f"GROUPPANEL_BUILD must be one of {list(COMPILER_FLAGS)}")
checked = build == "checked"


def is_glue(name: str, head: str, body: str) -> bool:
    """Say whether a C function serves Python alone.

    One of ours does if it holds the GIL throughout and has no loop. One of Cython's
    does unless it is inline and takes no Python object, as its arithmetic is.
    """
    from Cython.Compiler.Naming import func_prefix, fused_func_prefix, pyfunc_prefix

    if not name.startswith((func_prefix, pyfunc_prefix, fused_func_prefix)):
        return "CYTHON_INLINE" not in head or bool(re.search(r"\bPy[A-Z]", head))
    starts_with_gil = re.search(r'RefNannySetupContext\(".*", 0\)', body)
    releases_gil = re.search(r"PyEval_SaveThread|Py_UNBLOCK_THREADS", body)
    has_loop = re.search(r"^ +(for|while) \(", body, re.MULTILINE)
    return bool(starts_with_gil and not releases_gil and not has_loop)


def mark_glue(c_file: Path) -> None:
    """Tell the compiler which of the functions that Cython wrote not to optimise."""

    def marked(function: re.Match) -> str:
        if not is_glue(**function.groupdict()):
            return function[0]
        return "GROUPPANEL_GLUE " + function[0].replace("CYTHON_INLINE ", "", 1)

    text = c_file.read_text(encoding="utf-8")
    declarations, divider, code = text.partition("/* #### Code section: module_code")
    if divider and GLUE_MACRO not in declarations:
        code = C_FUNCTION.sub(marked, code)
        c_file.write_text(declarations + GLUE_MACRO + divider + code, encoding="utf-8")


def source_size(extension: Extension) -> int:
    """Return the bytes of a kernel's source and of the files that it includes."""
    source = Path(extension.sources[0])
    if source == SHARED:
        return sys.maxsize
    text = source.read_text(encoding="utf-8")
    included = re.findall(r'^include "(.+)"', text, re.MULTILINE)
    return len(text) + sum((source.parent / name).stat().st_size for name in included)


def translators() -> Executor:
    """Return processes for Cython, which is not safe in threads."""
    try:
        # Forking beside threads is unsafe too. Cython makes many objects and frees few.
        spawn = multiprocessing.get_context("spawn")
        return ProcessPoolExecutor(N_WORKERS, spawn, gc.set_threshold, (200_000,))
    except (NotImplementedError, OSError):  # a system without semaphores
        return ThreadPoolExecutor(1)


class BuildKernels(build_ext):
    """Translate and compile the kernels side by side, the largest first.

    pip runs this file three times, and only this command needs Cython or NumPy.
    """

    def build_extensions(self) -> None:
        """Keep the translators for as long as the compilers run."""
        self.extensions.sort(key=source_size, reverse=True)
        with translators() as self.translators:
            super().build_extensions()

    def build_extension(self, extension: Extension) -> None:
        """Build one kernel, linked to NumPy's random distributions."""
        import numpy as np
        from Cython.Build import cythonize

        numpy_include = Path(np.get_include())
        extension.include_dirs = [str(numpy_include)]
        extension.library_dirs = [
            str(numpy_include.parents[1] / "random" / "lib"),
            str(numpy_include.parent / "lib"),
        ]
        (translated,) = self.translators.submit(
            cythonize,
            [extension],
            shared_utility_qualified_name=SHARED_NAME,
            build_dir=f"build/{build}",
            compiler_directives={
                "language_level": 3,
                "boundscheck": checked,
                "initializedcheck": checked,
                "wraparound": False,
                "cdivision": True,
                "binding": False,
                "optimize.unpack_method_calls": False,
                "emit_code_comments": build != "release",
            },
        ).result()
        vars(extension).update(vars(translated))
        if not checked and extension.name != SHARED_NAME:
            mark_glue(Path(extension.sources[0]))
        super().build_extension(extension)


def describe(source: Path) -> Extension:
    """Describe one kernel."""
    windows = sys.platform == "win32"
    # The shared module is all glue, but every buffer of every call goes through it.
    flags = [*COMPILER_FLAGS[build], *(["-O1"] if source == SHARED else [])]
    return Extension(
        ".".join(source.with_suffix("").parts),
        [source.as_posix()],
        libraries=["npyrandom", "npymath", *([] if windows else ["m"])],
        define_macros=MACROS,
        extra_compile_args=[] if windows else flags,
        extra_link_args=["-fsanitize=address"] if checked else [],
    )


if __name__ == "__main__":  # the translators import this file
    sources = [SHARED, *sorted(Path("grouppanel").rglob("*.pyx"))]
    setup(
        ext_modules=[describe(source) for source in sources],
        cmdclass={"build_ext": BuildKernels},
        options={"build_ext": {"parallel": N_WORKERS}},
    )
