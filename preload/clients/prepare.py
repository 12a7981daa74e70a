"""Writes the clients' seeded input into the current directory."""

import random
import string
from pathlib import Path

rng = random.Random(1)
WORDS = ["".join(rng.choices(string.ascii_lowercase, k=rng.randint(2, 10))) for _ in range(5000)]


def line() -> str:
    return " ".join(rng.choices(WORDS, k=6)) + "\n"


def history() -> str:
    """A stream for `git fast-import`."""
    files = [[line() for _ in range(200)] for _ in range(40)]
    stream: list[str] = []
    for number in range(500):
        stream.append(f"commit refs/heads/main\ncommitter test <test@example.com> {number} +0000\n")
        stream.append(f"data <<END\n{line()}END\n")
        for index in rng.sample(range(len(files)), 3):
            for _ in range(5):
                files[index][rng.randrange(200)] = line()
            stream.append(f"M 644 inline file-{index}.txt\ndata <<END\n{''.join(files[index])}END\n")
    return "".join(stream)


Path("history.txt").write_text(history())
Path("lines.txt").write_text("".join(f"{rng.randrange(10**6)} {line()}" for _ in range(600_000)))
