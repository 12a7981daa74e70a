"""Threads, forks and subprocesses, all at once."""

import json
import os
import random
import re
import subprocess
import warnings
import zlib
from concurrent.futures import ThreadPoolExecutor

# Forking while threads run is the point.
warnings.simplefilter("ignore", DeprecationWarning)


def work(seed: int) -> int:
    rng = random.Random(seed)
    records = [
        {"id": n, "text": "word " * rng.randrange(300), "values": list(range(rng.randrange(100)))}
        for n in range(1500)
    ]
    text = json.dumps(records)
    packed = zlib.compress(text.encode(), 1)
    assert json.loads(zlib.decompress(packed)) == records
    return zlib.crc32("|".join(sorted(re.split(r'"id"', text))).encode())


def in_fork(seed: int) -> int:
    child = os.fork()
    if child == 0:
        os._exit(work(seed) % 256)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


with ThreadPoolExecutor(4) as pool:
    results = pool.map(work, range(12))
    for seed in range(3):
        print(in_fork(seed))
        print(subprocess.run(["cksum"], input=b"x" * 10**seed, capture_output=True, check=True).stdout)
    print(list(results))
