"""Coverage-guided fuzzing of the readers: ``make fuzz``, or ``fuzz.py files|lines|hdf5 FLAGS``.

Needs Clang and Atheris. It builds a copy of spcg.io in build/fuzz with Cython's bounds checks and
the address and undefined-behaviour sanitizers, and keeps its corpus and any failing input there.
FLAGS go to libFuzzer: -max_total_time=600, or the name of a failing input to run it again.
"""

import io
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

import atheris

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "build" / "fuzz"
# Mutations would only break the checksums of an archive, so its members are fuzzed unpacked.
UNPACKED, BETWEEN = b"unpacked npz", b"\n--\n"
NUMBER = re.compile(rb"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
WORDS = "matrix vector coordinate array real integer complex pattern general symmetric hermitian "
WORDS += "skew-symmetric nan infinity e-324 e308 D+01 1P, sep=; 2j 2147483648 9007199254740993"
WORDS += " node dof row col *CLOAD Object: sbaij zzz struct cell diagonal 2( 1X, Process"
WORDS += " 0,1,2 FX node,fx,fy case 1,250.5 1.250,5"


def build():
    package = WORK / "spcg" / "io"
    shutil.copytree(ROOT / "src" / "spcg" / "io", package, dirs_exist_ok=True)
    (package.parent / "__init__.py").touch()
    for helper in (ROOT / "src" / "spcg").glob("_[a-z]*.py"):
        shutil.copy(helper, package.parent)
    for source in package.glob("*.pyx"):
        c_file, library = source.with_suffix(".c"), source.with_suffix(".so")
        if library.exists() and library.stat().st_mtime > source.stat().st_mtime:
            continue
        directives = "boundscheck=True,initializedcheck=True,wraparound=False,cdivision=True"
        subprocess.run([sys.executable, "-m", "cython", "-X", directives, source], check=True)
        flags = ["-O1", "-g", "-shared", "-fPIC", "-w", "-I", sysconfig.get_path("include")]
        flags += ["-fsanitize=address,undefined,fuzzer-no-link", "-fsanitize-trap=undefined"]
        subprocess.run(["clang", *flags, c_file, "-o", library], check=True)


def seed():
    sys.path.insert(0, str(ROOT / "tests"))
    import sample_files

    for target in ("files", "lines", "hdf5"):
        (WORK / target).mkdir(exist_ok=True)
    (WORK / "lines" / "entries").write_bytes(b"\x06" + sample_files.ENTRIES.encode())
    (WORK / "lines" / "numbers").write_bytes(b"\x00-2.47032822920623272e-324\n9007199254740993")
    # Each of these starts a process, so they are kept from slowing the other formats.
    shutil.copy(sample_files.EXPORTS / "matlab_v73.mat", WORK / "hdf5")
    dense = {"K": sample_files.CHAIN + 0j, "F": sample_files.LOAD}
    (WORK / "hdf5" / "struct").write_bytes(sample_files.matlab_hdf5(model=dense))
    files = sample_files.matrix_files() | sample_files.vector_files()
    files |= sample_files.exported_files()
    for name, data in files.items():
        if data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            parts = [
                part for key in archive.namelist() for part in (key.encode(), archive.read(key))
            ]
            (WORK / "files" / f"{name}-unpacked").write_bytes(BETWEEN.join([UNPACKED, *parts]))
        (WORK / "files" / name).write_bytes(data)
    (WORK / "words").write_text("".join(f'"{word}"\n' for word in WORDS.split()))


def pack(data):
    stream, parts = io.BytesIO(), data.split(BETWEEN)[1:]
    names = (name.decode("latin-1").replace("\0", "")[:50] or "x" for name in parts[::2])
    with zipfile.ZipFile(stream, "w") as archive:
        for name, member in dict(zip(names, parts[1::2], strict=False)).items():
            archive.writestr(name, member)
    return stream.getvalue()


def check_file(spcg, data):
    """Any bytes give a sound matrix, a vector or a FileError."""
    path = WORK / "input"
    path.unlink(missing_ok=True)  # Overwriting would make the disk flush.
    path.write_bytes(pack(data) if data.startswith(UNPACKED) else data)
    rows = [None, 4][len(data) % 2]
    with suppress(spcg.io.FileError):
        role = spcg.io.contents.Role.SOLVE if len(data) % 3 else spcg.io.contents.Role.SYSTEM
        system = spcg.io.reading.read_system_for(path, role)
        system.matrix.check_format(full_check=True)
        rows = system
    if not data.startswith(b"MATLAB 7.3"):
        with suppress(spcg.io.FileError):
            assert spcg.io.read_vector(path, rows).dtype.kind in "fc"


def check_lines(spcg, data):
    """The compiled parser stays within any text, and agrees with float() on what both take."""
    kind, text = sum(data[:1]), data[1:] + b"\n"
    bounds = [(), (9,), (9, 9), (2**40, 2**40)][kind % 4]
    layout = spcg.io.entries.Layout(bounds, kind // 4 % 3 + (not bounds), " ,;\t"[kind // 64])
    entries = spcg.io.entries.parse_entries(text, layout)
    lines = text.splitlines()
    assert entries.line_count == len(lines)
    for k in range(len(entries)):
        words = lines[k if entries.lines is None else entries.lines[k]].split()
        if len(words) == layout.fields and all(map(NUMBER.fullmatch, words)):
            found = (entries.indices[:, k] + 1).tolist() + entries.values[k].tolist()
            assert found == list(map(float, words))


def fuzz(target, arguments):
    # The copy must be found before an editable install.
    sys.meta_path[:] = [finder for finder in sys.meta_path if "Mesonpy" not in repr(finder)]
    sys.path.insert(0, str(WORK))
    with atheris.instrument_imports(include=["spcg"]):
        import spcg.io
    # Small blocks are quick to allocate, and put the seams between chunks within reach.
    spcg.io.source.BLOCK = spcg.io.text.BLOCK = 256
    spcg.io.threads.core_count = lambda: 1
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", spcg.io.FileWarning)
    flags = [f"-artifact_prefix={WORK}/", f"-dict={WORK}/words", "-timeout=20"]
    flags += ["-detect_leaks=0", f"-max_len={12000 if target == 'hdf5' else 2600}"]
    if all(argument.startswith("-") for argument in arguments):
        arguments.append(str(WORK / target))
    if target == "files":
        sys.modules["h5py"] = None
    check = check_lines if target == "lines" else check_file
    atheris.Setup([sys.argv[0], *flags, *arguments], lambda data: check(spcg, data))
    atheris.Fuzz()


if __name__ == "__main__":
    _, target, *arguments = sys.argv
    runtime = str(Path(atheris.path()) / "asan_with_fuzzer.so")
    if os.environ.get("LD_PRELOAD") != runtime:
        build()
        seed()
        environment = {
            "LD_PRELOAD": runtime,
            "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=4",
            # The sanitizer sees the end of a short text only if malloc gave it, which is slower.
            "PYTHONMALLOC": "malloc" if target == "lines" else "pymalloc",
            "OPENBLAS_NUM_THREADS": "1",
            "SPCG_MAX_MEMORY": "16M",
        }
        os.execve(sys.executable, [sys.executable, *sys.argv], os.environ | environment)
    fuzz(target, arguments)
