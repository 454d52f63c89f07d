"""Follows docs/guide.md block by block, as a reader without hardware does. Each task is one test.

- An `sh` block is run. `simulate` and `run` keep running, as in a terminal of their own.
- A `text` block holds lines that the block before it prints, in that order. `...` stands for anything, and a
  number with decimals for any measured value. Only a block that shows an error may fail, and it must.
- A `toml` or `csv` block is saved or edited in, as the sentence before it says.

Only the line's path and the TCP ports differ from the guide's.
"""

import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from harness import BINARY, PATIENCE, PROJECT, Bench, Child, eventually

LINE = "/tmp/line"
ADDRESS = re.compile(r"127\.0\.0\.1:\d+")
BLOCK = re.compile(r"(.*?)^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
TASKS = {
    section.partition("\n")[0]: section
    for section in re.split(r"^## ", (PROJECT / "docs/guide.md").read_text(), flags=re.MULTILINE)[1:]
}


@dataclass
class Step:
    prose: str
    language: str
    text: str
    shown: str = ""


def steps_of(task: str) -> list[Step]:
    steps: list[Step] = []
    for prose, language, text in BLOCK.findall(task):
        if language == "text":
            assert steps[-1].language == "sh" and not steps[-1].shown, f"no command prints {text}"
            steps[-1].shown = text
        else:
            steps.append(Step(" ".join(prose.split()), language, text))
    return steps


def pattern_of(shown: str) -> str:
    pattern = re.escape(" ".join(shown.split())).replace(re.escape("..."), ".*")
    # The wire's limit is computed, and the guide draws conclusions from it.
    is_exact = shown.startswith("limit") or ADDRESS.search(shown)
    return pattern if is_exact else re.sub(r"\d+\\\.\d+", r"-?\\d+\\.\\d+", pattern)


def first_missing(shown: str, printed: str) -> str | None:
    rest = (" ".join(line.split()) for line in printed.splitlines())
    for line in shown.splitlines():
        if not any(re.fullmatch(pattern_of(line), candidate) for candidate in rest):
            return line
    return None


class Reader:
    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.line = str(bench.folder / "line")
        self.terminals: dict[str, Child] = {}
        # From the guide's addresses to those that the gateway was given.
        self.addresses: dict[str, str] = {}
        self.programs = bench.folder / "bin"
        self.programs.mkdir()
        (self.programs / "multidrop").symlink_to(BINARY)

    def follow(self, step: Step) -> None:
        text = step.text.replace(LINE, self.line)
        match step.language, text.split():
            case "toml" | "csv", _:
                self.edit(step.prose, text)
            case "sh", ["multidrop", "simulate", *flags] if not step.shown:
                self.start("simulate", *flags).wait_for(re.escape(self.line))
            case "sh", ["multidrop", "run", site] if not step.shown:
                self.serve(self.bench.folder / site)
            case "sh", ["multidrop", "status", *_]:
                # By the time that a reader has typed it, the first polls are over.
                eventually(f"it shows {step.shown}", lambda: self.shows(text, step.shown))
            case "sh", _ if "After the PLC's next round" in step.prose:
                eventually(f"it shows {step.shown}", lambda: self.shows(text, step.shown))
            case "sh", _:
                self.type_in(text, step.shown)
            case _:
                pytest.fail(f"a reader would not know what to do with {step}")

    def edit(self, prose: str, text: str) -> None:
        if saved := re.search(r"Save this as `([\w.]+)`:$", prose):
            (self.bench.folder / saved[1]).write_text(text)
            return
        changed = re.search(r"In `([\w.]+)`, change the entry for device (\d+) to:$", prose)
        assert changed, f"the guide does not say where this goes: {text}"
        site = self.bench.folder / changed[1]
        entry = rf"\[\[line\.device\]\]\naddress = {changed[2]}\n(.+\n)*"
        edited, count = re.subn(entry, text, site.read_text())
        assert count == 1, site.read_text()
        site.write_text(edited)

    def start(self, command: str, *arguments: str | Path) -> Child:
        assert command not in self.terminals, f"`{command}` is still running"
        self.terminals[command] = self.bench.start(BINARY, command, *arguments)
        return self.terminals[command]

    def serve(self, site: Path) -> None:
        text, copy = site.read_text(), site.with_suffix(".any-port.toml")
        binds = re.findall(r'^\[+(http|listener)\]+.*\nbind = "(.*?)"', text, re.MULTILINE)
        assert len(binds) == len(re.findall("^bind", text, re.MULTILINE))
        assert all(ADDRESS.fullmatch(address) for _, address in binds)
        copy.write_text(ADDRESS.sub("127.0.0.1:0", text))
        gateway = self.start("run", copy)
        gateway.wait_for("is open")
        listeners = [address for section, address in binds if section == "listener"]
        bound = gateway.wait_for(
            "(?s)" + ".*?".join([rf"listening on ({ADDRESS.pattern}) "] * len(listeners))
        )
        self.addresses = dict(zip(listeners, bound.groups(), strict=True))
        for address in (address for section, address in binds if section == "http"):
            self.addresses[address] = gateway.wait_for(rf"http://({ADDRESS.pattern})/")[1]

    def shows(self, commands: str, shown: str) -> bool:
        try:
            self.type_in(commands, shown)
        except AssertionError as difference:
            print(difference)
            return False
        return True

    def type_in(self, commands: str, shown: str) -> None:
        # An address that our gateway does not have is a KeyError, so no other program is ever asked.
        commands = ADDRESS.sub(lambda address: self.addresses[address[0]], commands)
        done = subprocess.run(
            ["bash", "-e", "-o", "pipefail", "-c", commands],
            cwd=self.bench.folder,
            env={"PATH": f"{self.programs}:{os.environ['PATH']}"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=3 * PATIENCE,
        )
        printed = done.stdout.replace(self.line, LINE)
        assert (done.returncode != 0) == ("error:" in shown), f"{commands}{printed}"
        assert first_missing(shown, printed) is None, f"{commands}{printed}"


@pytest.mark.parametrize("task", TASKS)
def test_a_reader_sees_what_the_guide_shows(bench: Bench, task: str) -> None:
    steps = steps_of(TASKS[task])
    assert any(step.shown for step in steps), "the task shows no result"
    reader = Reader(bench)
    for step in steps:
        reader.follow(step)


def test_only_measured_values_may_differ() -> None:
    printed = "power  -3.25 W\nlimit  14.6 requests/s on this wire\ntelegrams 12\n"
    assert first_missing("power 4211.8 W\nlimit 14.6 ...\ntelegrams 12", printed) is None
    for wrong in ["power 4211.8 kW", "limit 14.7 ...", "telegrams 1", "telegrams 12\npower ..."]:
        assert first_missing(wrong, printed), wrong
