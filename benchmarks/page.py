"""Run benchmarks, keep each case's rows as it finishes, and write the tables into docs/measurements.md.

A module lists its `BENCHMARKS`, and ends with `page.main("module")`. Then `python -m benchmarks.module [PART ...]`
measures the cases that have no rows yet. Each table in the page is marked with its benchmark's name, and with `bench`
or `study`. `python -m benchmarks.page [WORD ...]` runs those whose mark holds one of the words.

Rows are appended to `benchmarks/rows/`, one line for each case, with a stamp of the source, the libraries and the
machine. Lines with another stamp are never used.
"""

import argparse
import hashlib
import json
import os
import platform
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import as_completed
from dataclasses import dataclass
from importlib import import_module, metadata
from itertools import product
from pathlib import Path
from string import Formatter
from typing import Any, NamedTuple, NoReturn

import loky
import pandas as pd

import jdiff
from benchmarks import timing

PAGE = timing.ROOT / "docs/measurements.md"
ROWS = timing.ROOT / "benchmarks/rows"
SOURCES = (Path(jdiff.__file__).parent, Path(__file__).parent)
_LIBRARIES = ("jax", "jaxlib", "blackjax", "numpy", "numpyro", "scipy")
_ONE_CORE = {"LOKY_MAX_CPU_COUNT": "1", "PJRT_NPROC": "1"}
"""For jdiff's threads in a worker, and for XLA's."""
_BLOCK = re.compile(r"<!-- (?P<mark>\w+: (?P<name>[^\n]+?)) -->\n.*?<!-- end -->", re.S)

Case = dict[str, Any]
"""The keyword arguments of one measurement: strings, numbers, booleans or None."""
Row = dict[str, Any]


class Table(NamedTuple):
    text: str
    is_met: bool = True
    """Whether the benchmark's targets are. A table is written into the page either way."""


@dataclass(frozen=True)
class Benchmark:
    """Cases, how to measure one, and how to show the rows.

    Attributes:
        name: its module, and then its part if the module has several. The page marks its table with this.
        cases: or a function that lists them, if that needs the real series.
        measure: from a case to a row, or to several. Times that are to be divided by each other must come from one
            call, since the machine's speed may differ between calls.
        table: from a frame of the kept rows, in the order of the cases and with their arguments as further columns.
            Some cases may be missing.
        is_parallel: measure one case on each core. Not for anything that is timed.
        keeps_results: its table also draws on files of its own, and so is whole whichever cases have rows.
    """

    name: str
    cases: Sequence[Case] | Callable[[], Sequence[Case]]
    measure: Callable[..., Row | list[Row]]
    table: Callable[[pd.DataFrame], Table]
    is_parallel: bool = False
    keeps_results: bool = False

    def listed(self) -> Sequence[Case]:
        return self.cases() if callable(self.cases) else self.cases


def grid(**values: Iterable[Any]) -> list[Case]:
    """Every combination. The last argument varies fastest."""
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


def means(rows: pd.DataFrame, *by: str) -> pd.DataFrame:
    """Of the numbers in each group of rows, in their order. One NaN makes its mean NaN."""
    numbers = [name for name in rows.select_dtypes(["number", "bool"]) if name not in by]
    groups = rows.astype(dict.fromkeys(numbers, float)).groupby(list(by), sort=False)[numbers]
    return groups.agg(lambda column: column.mean(skipna=False)).reset_index()


def with_mean(rows: pd.DataFrame, label: str) -> pd.DataFrame:
    """With a last row of means, which is called "mean" in the column `label`."""
    return pd.concat([rows, means(rows.assign(**{label: "mean"}), label)])


def markdown(rows: pd.DataFrame, columns: dict[str, str]) -> str:
    """A table, from each column's heading and its format, such as `{"time": "{seconds:.1f} s"}`.

    A cell with a missing value is blank. A boolean with no format is "yes" or "no".
    """

    def cell(template: str, row: Row) -> str:
        fields = {name: spec for _, name, spec, _ in Formatter().parse(template) if name}
        if any(pd.isna(row[name]) for name in fields):
            return ""
        flags = [name for name, spec in fields.items() if not spec and isinstance(row[name], bool)]
        return template.format_map(row | {name: "yes" if row[name] else "no" for name in flags})

    def line(cells: Iterable[str]) -> str:
        return "|" + "".join(f" {text} |" if text else " |" for text in cells)

    body = [line(cell(template, row) for template in columns.values()) for row in rows.to_dict("records")]
    return "\n".join([line(columns), "|---" * len(columns) + "|", *body])


def units(rows: pd.DataFrame) -> str:
    """A sentence on the rows' own values of R."""
    ends = dict.fromkeys(f"{unit:.1f}" for unit in (rows["unit"].min(), rows["unit"].max()))
    return f"R was {' to '.join(ends)} s."


def hardware() -> str:
    details = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.+)", details.read_text()) if details.exists() else None
    count = "1 core" if loky.cpu_count() == 1 else f"{loky.cpu_count()} cores"
    return f"{name[1] if name else platform.machine()}, {count}, jax {metadata.version('jax')}"


def stamp() -> str:
    """A digest of the source of jdiff and of the benchmarks, the numerical libraries' versions, and the machine."""
    digest = hashlib.sha256(repr([hardware(), *map(metadata.version, _LIBRARIES)]).encode())
    for folder in SOURCES:
        for file in sorted(folder.rglob("*.py")):
            digest.update(b"\0".join([file.relative_to(folder).as_posix().encode(), file.read_bytes(), b""]))
    return digest.hexdigest()[:16]


def _label(case: Case) -> str:
    return "; ".join(f"{name}={value}" for name, value in case.items())


def _key(case: Case) -> str:
    return json.dumps(case, sort_keys=True)


def _file(benchmark: Benchmark) -> Path:
    return ROWS / f"{benchmark.name.replace(' ', '-')}.jsonl"


def _append(benchmark: Benchmark, current: str, case: Case, rows: list[Row] | None) -> None:
    """None withdraws the case's earlier rows."""
    line = json.dumps({"stamp": current, "case": case, "rows": rows}, default=lambda value: value.tolist())
    ROWS.mkdir(exist_ok=True)
    with _file(benchmark).open("ab", buffering=0) as file:
        # The line break comes first, so that it ends any line that a kill has torn.
        file.write(f"\n{line}".encode())
        os.fsync(file.fileno())


def _kept(benchmark: Benchmark, current: str) -> tuple[dict[str, list[Row]], set[str]]:
    """The rows of each finished case, and the cases that have rows under other stamps."""
    file, found, stale = _file(benchmark), {}, set()
    for line in file.read_bytes().splitlines() if file.exists() else []:
        try:
            entry = json.loads(line)
        except ValueError:
            continue
        if entry["stamp"] == current:
            found[_key(entry["case"])] = entry["rows"]
        elif entry["rows"] is not None:
            stale.add(_key(entry["case"]))
    return {key: rows for key, rows in found.items() if rows is not None}, stale


def _chosen(cases: Sequence[Case], words: Sequence[str]) -> list[Case]:
    """A word picks the cases that have it as a value or as `name=value`, or failing that, those that hold it."""
    keys = set()
    for word in words:
        exact = [
            c for c in cases if any(word in (str(value), f"{name}={value}") for name, value in c.items())
        ]
        keys |= set(map(_key, exact or [case for case in cases if word in _label(case)]))
    return [case for case in cases if not words or _key(case) in keys]


def _attempt(measure: Callable[..., Row | list[Row]], case: Case) -> list[Row] | None:
    """None after an error, which is shown. It should not cost a long study its other cases."""
    try:
        with warnings.catch_warnings(action="ignore", category=jdiff.JdiffWarning):
            found = measure(**case)
    except Exception:
        traceback.print_exc()
        return None
    return found if isinstance(found, list) else [found]


def _start_worker() -> None:
    jdiff.enable_cache()


def _measured(benchmark: Benchmark, cases: list[Case]) -> Iterator[tuple[Case, list[Row] | None]]:
    """In the order in which they finish."""
    if not benchmark.is_parallel or len(cases) < 2:
        yield from ((case, _attempt(benchmark.measure, case)) for case in cases)
        return
    pool = loky.ProcessPoolExecutor(initializer=_start_worker, env=_ONE_CORE)
    try:
        jobs = {pool.submit(_attempt, benchmark.measure, case): case for case in cases}
        yield from ((jobs[job], job.result()) for job in as_completed(jobs))
    finally:
        pool.shutdown(kill_workers=True)


def _say(benchmark: Benchmark, message: str) -> None:
    print(f"{benchmark.name}: {message}", file=sys.stderr, flush=True)


def measure(benchmark: Benchmark, cases: Sequence[Case], current: str, fresh: bool = False) -> bool:
    """Measure and keep those of the cases that have no rows with the `current` stamp. Returns whether none failed."""
    for case in cases if fresh else ():
        _append(benchmark, current, case, None)
    finished = _kept(benchmark, current)[0]
    left = [case for case in cases if _key(case) not in finished]
    _say(benchmark, f"{len(cases) - len(left)} of {len(cases)} cases are kept already")
    failures = 0
    for number, (case, rows) in enumerate(_measured(benchmark, left), len(cases) - len(left) + 1):
        # A child process, or a late import, reads the files as they are now.
        if stamp() != current:
            sys.exit(f"The source changed during the run, so `{_label(case)}` is not kept. Run it again.")
        if rows is not None:
            _append(benchmark, current, case, rows)
        failures += rows is None
        _say(benchmark, f"{number} of {len(cases)}, {_label(case)}: {'FAILED' if rows is None else 'kept'}")
    return not failures


def publish(name: str, text: str) -> None:
    """Replace the table that is marked with this name."""
    page = PAGE.read_text(encoding="utf-8")
    block = next((block for block in _BLOCK.finditer(page) if block["name"] == name), None)
    if block is None:
        sys.exit(
            f"{PAGE.name} has no place for it. Add the lines `<!-- bench: {name} -->` and `<!-- end -->`."
        )
    draft = PAGE.with_suffix(f".{os.getpid()}")
    filled = f"<!-- {block['mark']} -->\n{text}\n<!-- end -->"
    draft.write_text(page[: block.start()] + filled + page[block.end() :], encoding="utf-8")
    draft.replace(PAGE)


def report(benchmark: Benchmark, current: str, partial: bool = False) -> bool:
    """Print the table of the kept rows, and publish it if it is whole. False if a whole one misses a target."""
    kept, stale = _kept(benchmark, current)
    cases = benchmark.listed()
    finished = [case for case in cases if _key(case) in kept]
    if unused := len(stale - set(kept)):
        _say(benchmark, f"not using the rows of {unused} cases from other source, libraries or hardware")
    if not finished and not benchmark.keeps_results:
        _say(benchmark, "no rows are kept")
        return True
    table = benchmark.table(pd.DataFrame([case | row for case in finished for row in kept[_key(case)]]))
    is_whole = len(finished) == len(cases) or benchmark.keeps_results
    share = "" if is_whole else f"{len(finished)} of the {len(cases)} cases of "
    text = f"{table.text}\n\nFrom {share}`python -m benchmarks.{benchmark.name}` ({hardware()})."
    print(text, flush=True)
    if finished and (is_whole or partial):
        publish(benchmark.name, text)
        _say(benchmark, f"written into {PAGE.name}")
    elif finished:
        _say(benchmark, f"{PAGE.name} is left as it is until every case has rows; --partial writes these")
    if is_whole and not table.is_met:
        _say(benchmark, "targets MISSED")
    return table.is_met or not is_whole


def _parser(description: str | None, words: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*", metavar="WORD", help=words)
    parser.add_argument("--only", nargs="+", default=[], metavar="WORD", help="the cases with one of these")
    parser.add_argument("--partial", action="store_true", help="write the page even if cases are missing")
    action = parser.add_mutually_exclusive_group()
    action.add_argument("--fresh", action="store_true", help="measure again the cases that have rows")
    action.add_argument("--table", action="store_true", help="measure nothing, and use the kept rows")
    action.add_argument("--list", action="store_true", help="show the cases, and which have rows")
    return parser


def command(benchmarks: Sequence[Benchmark], arguments: Sequence[str], description: str | None = None) -> int:
    """One module's command line. The exit status is 1 if a case fails or a target is missed."""
    parts = {benchmark.name.rpartition(" ")[2]: benchmark for benchmark in benchmarks}
    parser = _parser(description, f"the parts to run, by default all: {', '.join(parts)}")
    options = parser.parse_args(arguments)
    if unknown := [word for word in options.words if word not in parts]:
        parser.error(f"{unknown[0]!r} is not one of {', '.join(parts)}. To pick cases, use --only.")
    work = [(parts[word], _chosen(parts[word].listed(), options.only)) for word in options.words or parts]
    if not any(cases for _, cases in work):
        parser.error("no case is chosen. --list without --only shows them all.")
    current, is_good = stamp(), True
    for benchmark, cases in work:
        if options.list:
            kept = _kept(benchmark, current)[0]
            for case in cases:
                print(f"{benchmark.name}: {_label(case)}{' (kept)' * (_key(case) in kept)}")
        elif cases:
            is_good &= options.table or measure(benchmark, cases, current, options.fresh)
            is_good &= report(benchmark, current, options.partial)
    return int(not is_good)


def main(module: str) -> NoReturn:
    """The module is imported under its own name, so that other processes can find its functions."""
    found = import_module(f"benchmarks.{module}")
    sys.exit(command(found.BENCHMARKS, sys.argv[1:], found.__doc__))


def marks() -> dict[str, str]:
    """The mark of each benchmark in the page, such as "study: terms coverage" for "terms coverage"."""
    return {block["name"]: block["mark"] for block in _BLOCK.finditer(PAGE.read_text(encoding="utf-8"))}


def whole_page(arguments: Sequence[str]) -> int:
    """Each benchmark has a process of its own, so that none inherits another's compiled programs or settings."""
    parser = _parser(__doc__, "run the tables whose mark holds one of these, by default all")
    options = parser.parse_args(arguments)
    names = [name for name, mark in marks().items() if any(word in mark for word in options.words or [""])]
    if not names:
        parser.error(f"no mark in {PAGE.name} holds any of those words.")
    flags = [f"--{name}" for name in ("partial", "fresh", "table", "list") if getattr(options, name)]
    flags += ["--only", *options.only] if options.only else []
    failed = []
    for name in names:
        words = f"benchmarks.{name}".split()
        if timing.run_python("-m", *words, *flags, allowed=range(-255, 256), is_shown=True).status:
            failed.append(name)
    if failed:
        print(f"Failed, or missed a target: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(whole_page(sys.argv[1:]))
