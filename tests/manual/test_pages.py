import re

import click

from citydb_cli.main import citydb
from tests.manual.reader import PAGES, ROOT, TEXTS, joined


def command_lines():
    for page, text in PAGES.items():
        for line in re.findall(r"(?:^ *|`|\$\()citydb ([-a-z][^`#|>\n)]*)", code_of(text), re.MULTILINE):
            yield page.name, line.split()


def code_of(text):
    blocks = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    return "\n".join([*blocks, *re.findall(r"^    citydb .*|`citydb [^`\n]*`", text, re.MULTILINE)])


def unknown_words(words):
    command, words = citydb, iter(words)
    for word in words:
        options = {name: each for each in command.params for name in (*each.opts, *each.secondary_opts)}
        name = word.strip("[]")
        if re.match(r"--?[a-z]", name):
            if name not in options and name != "--help":
                yield name
            elif isinstance(command, click.Group) and name in options and not options[name].is_flag:
                next(words, None)
        elif isinstance(command, click.Group) and word.islower():
            command = command.get_command(click.Context(command), word)
            if command is None:
                yield word
                return


def test_every_documented_command_and_option_exists():
    lines = list(command_lines())
    assert len(lines) > 50
    assert list(unknown_words(["--db", "town", "db", "url", "--loud"])) == ["--loud"]
    assert [(page, word) for page, words in lines for word in unknown_words(words)] == []


def test_every_documented_benchmark_and_option_exists():
    lines = [line for name in TEXTS for line in re.findall(r"python -m benchmarks\.(\w+)([^`\n]*)", joined(name))]
    assert len(lines) > 10
    for module, options in lines:
        source = (ROOT / "benchmarks" / f"{module}.py").read_text()
        assert [option for option in re.findall(r"--[\w-]+", options) if f'"{option}"' not in source] == []


def test_every_command_is_documented():
    context, page = click.Context(citydb), PAGES[ROOT / "docs/commands.md"]
    assert [name for name in citydb.list_commands(context) if f"`{name}" not in page] == []


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def test_links_lead_somewhere():
    broken, linked = [], set()
    for page, text in PAGES.items():
        for link, name, anchor in re.findall(r"\]\((([^):#]*)#?([^):]*))\)", text):
            target = (page.parent / name).resolve() if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, link))
            if page.name == "README.md":
                linked.add(target)
    assert broken == []
    assert [page.name for page in PAGES if page.name != "README.md" and page.resolve() not in linked] == []
