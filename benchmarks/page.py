"""Run the measurements and write their tables into docs/measurements.md: `python -m benchmarks.page [WORD ...]`.

Each table in the page is marked with its command, and with `bench` or `study`. Only those whose mark holds one of
the words are run.
"""

import platform
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from jdiff.runtime.process import cores

PAGE = Path(__file__).parents[1] / "docs/measurements.md"
_BLOCK = re.compile(r"<!-- (?P<mark>\w+: (?P<command>.+?)) -->\n.*?<!-- end -->", re.S)
_VERDICT = re.compile(r" ?Targets? met\.")


def hardware() -> str:
    details = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.+)", details.read_text()) if details.exists() else None
    count = "1 core" if cores() == 1 else f"{cores()} cores"
    return f"{name[1] if name else platform.machine()}, {count}, jax {version('jax')}"


def publish(command: str, output: str) -> None:
    def filled(block: re.Match[str]) -> str:
        source = f"From `python -m benchmarks.{command}` ({hardware()})."
        text = f"<!-- {block['mark']} -->\n{_VERDICT.sub('', output).strip()}\n\n{source}\n<!-- end -->"
        return text if block["command"] == command else block[0]

    PAGE.write_text(_BLOCK.sub(filled, PAGE.read_text(encoding="utf-8")), encoding="utf-8")


def main(words: list[str]) -> int:
    failures = 0
    for block in _BLOCK.finditer(PAGE.read_text(encoding="utf-8")):
        if not words or any(word in block["mark"] for word in words):
            print(block["command"], flush=True)
            command = [sys.executable, "-m", *f"benchmarks.{block['command']}".split()]
            result = subprocess.run(command, stdout=subprocess.PIPE, text=True)
            print(result.stdout, flush=True)
            failures += result.returncode != 0
            if result.returncode == 0:
                publish(block["command"], result.stdout)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
