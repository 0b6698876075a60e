"""The manual's examples, and a reader who types them in."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psycopg
from click.testing import CliRunner

from citydb.store.installation import find_installation
from citydb_cli.main import citydb

ROOT = Path(__file__).parents[2]
PAGES = {page: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {page.name: text for page, text in PAGES.items()}

NOT_TYPED = {
    r"sudo |pip install|scripts/": "scripts/test has done this",
    r"python -m benchmarks": "takes minutes",
    r"citydb (serve )?\[": "a synopsis",
    r"curl -O": "a download",
    r"pg_basebackup|.*@(primary|replica)/": "needs other machines; tests/operations has a replica on this one",
    r"cd docker|docker |.*secrets|.* > \.env": "needs Docker; tests/operations runs the entry points",
}


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", TEXTS[name], re.DOTALL)


def commands(name):
    """The lines of a page's shell examples, fenced or indented, except those that no test can run."""
    found = re.findall(r"```sh\n(.*?)```|^    ((?:citydb|curl|ogr2ogr|python) [^\n]*)", joined(name), re.M | re.S)
    lines = [line for fenced, indented in found for line in (fenced + indented).splitlines()]
    return [line for line in lines if line and not any(re.match(pattern, line) for pattern in NOT_TYPED)]


def joined(name):
    return TEXTS[name].replace("\\\n", "")


class Reader:
    """Works in one folder on one database. A line that needs no shell runs in this process, which is much quicker."""

    def __init__(self, url):
        path = [Path(sys.executable).parent, find_installation().programs, os.environ["PATH"]]
        self.environment = {"CITYDB_DB": url, "PATH": os.pathsep.join(map(str, path)), "no_proxy": "*"}
        self.running = []

    def follow(self, name, instead=None):
        """Type a page's commands, with what stands `instead` of its hosts and paths, and give all that they print."""
        lines = commands(name)
        for written, real in (instead or {}).items():
            assert any(written in line for line in lines), f"{name} no longer has {written}"
            lines = [line.replace(written, real) for line in lines]
        return "".join(map(self.type, lines))

    def query(self, name):
        """Run a page's SQL, and give the rows of each block's first statement."""
        with psycopg.connect(self.environment["CITYDB_DB"], autocommit=True) as connection:
            cursors = [connection.execute(block) for block in blocks(name, "sql")]
            return [cursor.fetchall() if cursor.description else None for cursor in cursors]

    def type(self, line):
        assert not re.search(r"example\.org|https://|:8000|/srv/", line), f"this would leave the test's folder: {line}"
        words = shlex.split(line, comments=True)
        if words[0] == "export":
            self.environment.update([words[1].split("=", 1)])
            return ""
        if words[0] == "ogr2ogr" and not shutil.which("ogr2ogr"):
            return ""
        if words[-1] == "&" or {"serve", "--watch"} & set(words):
            return self._start([word for word in words if word != "&"])
        if words[0] == "citydb" and not re.search(r"[*$|\n]", line):
            result = CliRunner().invoke(citydb, words[1:], env=self.environment, catch_exceptions=False)
            status, said = result.exit_code, result.output
        else:
            done = subprocess.run(["bash", "-ec", line], **self._process_settings(), input="", timeout=300)
            status, said = done.returncode, done.stdout
        assert status == 0, f"{line}\n{said}"
        return said

    def _start(self, words):
        # A shell that has put the tests in the background has made them ignore Ctrl-C.
        ready = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
        self.running.append(subprocess.Popen(words, **self._process_settings(), **ready))
        return ""

    def _process_settings(self):
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return {"env": os.environ | self.environment, **output}

    def leave(self):
        for process in self.running:
            process.kill()
            process.communicate()
