"""Nothing is lost: real processes are killed, raced, and given too little disk."""

import json
import os
import random
import shutil
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from processes import wait_until

from nightflow.datasets.errors import NightflowError
from nightflow.datasets.store.cache import Cache
from nightflow.datasets.store.digest import digest
from nightflow.datasets.store.runs import Store, checksums
from nightflow.tasks.publish.task import _publish
from nightflow.tasks.task import Sealed

PUBLISHER = """
import itertools, os, sys
from datetime import UTC, datetime
from nightflow.datasets.store.runs import Store
for turn in itertools.islice(itertools.count(), int(sys.argv[3])):
    run_id = f"2026-03-17-{sys.argv[2]}{turn}"
    manifest = dict(network="town", run_id=run_id, plan_date="2026-03-17", previous_run_id=None,
                    published_at=datetime.now(UTC).isoformat())
    Store(sys.argv[1]).publish(manifest, {f"{at}.parquet": run_id.encode() * 2000 for at in range(8)})
    print(flush=True)
"""


def run(day, tag="a", content=b"rows", when=None):
    published_at = (when or datetime.now(UTC)).isoformat()
    manifest = {"network": "town", "run_id": f"{day}-{tag}", "plan_date": day, "published_at": published_at}
    return manifest | {"previous_run_id": None}, {"summary.parquet": content, "models/invest.inp": b"text"}


def whole(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    found = {
        file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()
    }
    del found["manifest.json"]
    assert checksums(found) == manifest["files"]
    return manifest["run_id"]


def all_whole(out):
    return whole(out / "latest" / "town"), [
        whole(folder) for folder in sorted((out / "runs" / "town").iterdir())
    ]


def publisher(out, tag, turns):
    return subprocess.Popen(
        [sys.executable, "-c", PUBLISHER, str(out), tag, str(turns)], stdout=subprocess.PIPE
    )


def test_a_kill_at_any_moment_leaves_only_whole_runs(tmp_path):
    draws = random.Random(0)
    for turn in range(12):
        with publisher(tmp_path, f"k{turn}-", 1000) as process:
            process.stdout.readline()
            time.sleep(draws.uniform(0, 0.05))
            process.kill()
        latest, runs = all_whole(tmp_path)
        assert latest in runs
    Store(tmp_path).publish(*run("2026-03-18"))
    assert not (tmp_path / ".staging").exists()


def test_two_writers_at_once_both_publish_whole_runs(tmp_path):
    with (
        publisher(tmp_path, "a", 15) as one,
        publisher(tmp_path, "a", 15) as same,
        publisher(tmp_path, "b", 15) as other,
    ):
        wait_until(lambda: None not in [process.poll() for process in (one, same, other)], "the writers")
    assert (one.returncode, same.returncode, other.returncode) == (0, 0, 0)
    assert len(all_whole(tmp_path)[1]) == 30


@pytest.fixture
def small_disk(tmp_path):
    if (
        not shutil.which("mount")
        or subprocess.run(
            ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", tmp_path], capture_output=True
        ).returncode
    ):
        pytest.skip("mounting a small disk needs root on Linux")
    yield tmp_path
    subprocess.run(["umount", tmp_path], check=True)


def test_a_full_disk_publishes_nothing_and_loses_nothing(small_disk):
    store, cache, too_much = Store(small_disk), Cache(str(small_disk / ".cache")), os.urandom(2_000_000)
    store.publish(*run("2026-03-17"))
    with pytest.raises(NightflowError, match=r"No space left on device\. Earlier runs are whole"):
        _publish(Sealed((store, *run("2026-03-18", content=too_much))))
    cache.save("key", too_much)
    assert cache.load("key") is None and not cache.location.names()
    assert all_whole(small_disk) == ("2026-03-17-a", ["2026-03-17-a"])
    store.publish(*run("2026-03-18"))
    assert all_whole(small_disk)[0] == "2026-03-18-a"


@pytest.mark.parametrize("links", [True, False])
def test_a_backfill_does_not_move_latest_back(tmp_path, monkeypatch, links):
    def refuse(*_, **__):
        raise OSError("as on Windows without the privilege")

    if not links:
        monkeypatch.setattr(os, "symlink", refuse)
    for day, tag in (("2026-03-17", "b"), ("2026-03-17", "a"), ("2026-03-10", "c")):
        Store(tmp_path).publish(*run(day, tag))
    assert all_whole(tmp_path)[0] == "2026-03-17-a"
    assert Store(tmp_path).previous("town", "new", "2026-03-18")["run_id"] == "2026-03-17-a"
    assert Store(tmp_path).previous("town", "new", "2026-03-11")["run_id"] == "2026-03-10-c"


def test_running_a_day_again_mends_its_damaged_files(tmp_path):
    folder = Path(Store(tmp_path).publish(*run("2026-03-17")))
    (folder / "summary.parquet").write_bytes(b"rot")
    Store(tmp_path).publish(*run("2026-03-17"))
    assert whole(folder) == "2026-03-17-a"


def test_pruning_goes_by_age_and_spares_the_newest_run_and_entries_in_use(tmp_path):
    store, cache, long_ago = (
        Store(tmp_path),
        Cache(str(tmp_path / ".cache")),
        datetime.now(UTC) - timedelta(90),
    )
    for day in ("2026-03-16", "2026-03-17"):
        store.publish(*run(day, when=long_ago))
        cache.save(day, 1)
        os.utime(cache.location / day, (long_ago.timestamp(),) * 2)
    cache.load("2026-03-17")
    assert (store.prune(long_ago + timedelta(1)), cache.prune(long_ago + timedelta(1))) == (1, 1)
    assert all_whole(tmp_path) == ("2026-03-17-a", ["2026-03-17-a"]) and cache.load("2026-03-17") == (1,)


def test_a_cache_entry_with_one_wrong_bit_is_a_miss(tmp_path):
    cache = Cache(str(tmp_path))
    cache.save("key", np.zeros(1000))
    entry = bytearray((tmp_path / "key").read_bytes())
    entry[len(entry) // 2] ^= 1
    (tmp_path / "key").write_bytes(entry)
    assert cache.load("key") is None


def test_a_digest_goes_by_content():
    assert digest({"a": 1, "b": (np.arange(3), "x")}) == digest({"b": [np.arange(3), "x"], "a": 1.0})
    assert len({digest(value) for value in (["a", "b"], ["ab"], [["a"], "b"], None, "None", 1, "1.0")}) == 7
