"""Compares the public API of this checkout with the listings of the releases."""

import argparse
import difflib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from crates import PUBLIC_CRATES, Crates
from listing import Listing
from send import send_facts

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parent.parent
TARGET = CHECKOUT / os.environ.get("CARGO_TARGET_DIR", "target")
OUTPUT = TARGET / "public-api"


def cargo(workspace: Path, *arguments: str) -> str:
    """Runs cargo in the checkout's build directory, so that dependencies are compiled once."""
    environment = {**os.environ, "CARGO_BUILD_BUILD_DIR": str(TARGET), "RUSTDOC": str(HERE / "rustdoc")}
    if workspace != CHECKOUT:
        # Cargo tells the crates of two workspaces apart only if one has a wrapper; see .ci/release-1.
        environment["RUSTC_WORKSPACE_WRAPPER"] = "/usr/bin/env"
    command = ["cargo", *arguments, "--workspace", "--lib", "--locked", "--target-dir", str(OUTPUT)]
    done = subprocess.run(command, cwd=workspace, env=environment, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"`cargo {arguments[0]}` failed in {workspace}")
    return done.stdout


def check_libraries(workspace: Path) -> dict[str, Path]:
    """The metadata file of each public crate, against which rustc can check a program."""
    libraries = {}
    for line in cargo(workspace, "check", "--message-format=json-render-diagnostics").splitlines():
        message = json.loads(line)
        if message["reason"] == "compiler-artifact" and message["target"]["name"] in PUBLIC_CRATES:
            libraries[message["target"]["name"]] = Path(message["filenames"][0])
    return libraries


def describe(workspace: Path, preferred_names: set[str]) -> set[str]:
    """The facts about a workspace's public API, one to a line."""
    libraries = check_libraries(workspace)
    # The JSON of another workspace, or of a crate that is gone, must not be read.
    shutil.rmtree(OUTPUT, ignore_errors=True)
    cargo(workspace, "doc", "--no-deps")
    listing = Listing(Crates(OUTPUT / "doc", preferred_names))
    return listing.facts | send_facts(listing.send_probes, libraries, OUTPUT)


def implies(fact: str, promise: str) -> bool:
    """Whether `fact` is `promise`, or the same impl or function under looser bounds.

    Programs implement a trait's methods with the bounds that the trait states, so those cannot loosen.
    """
    if not promise.startswith(("impl ", "fn ")):
        return fact == promise
    subject, _, clause = fact.partition(" where ")
    promised_subject, _, promised_clause = promise.partition(" where ")
    if subject != promised_subject:
        return False
    bounds = set(clause.split(" and ")) - {""}
    promised_bounds = set(promised_clause.split(" and ")) - {""}
    # `?Sized` lifts a bound, so it may be added but not dropped. For all others it is the reverse.
    adds_only_lifts = all(bound.endswith("?std::marker::Sized") for bound in bounds - promised_bounds)
    drops_a_lift = any(bound.endswith("?std::marker::Sized") for bound in promised_bounds - bounds)
    return adds_only_lifts and not drops_a_lift


def promises_and_facts() -> tuple[list[str], set[str]]:
    """What the releases have promised, and what is true of this checkout."""
    promised = [line for listing in sorted(HERE.glob("release-*.txt")) for line in listing.read_text().splitlines()]
    if not promised:
        sys.exit(f"{HERE} has no listing of a release")
    return promised, describe(CHECKOUT, set(re.findall(r"\w+(?:::\w+)+", "\n".join(promised))))


def check() -> None:
    promised, today = promises_and_facts()
    added = sorted(today.difference(promised))
    changed = [promise for promise in promised if promise not in today]
    broken = [promise for promise in changed if not any(implies(fact, promise) for fact in today)]
    for fact in broken:
        print(f"released: {fact}")
        similar = difflib.get_close_matches(fact, added, n=1, cutoff=0.8)
        print(f"   today: {similar[0] if similar else 'nothing like it'}")
    if broken:
        sys.exit(f"{len(broken)} of the {len(promised)} facts about the released API no longer hold.")
    print(f"All {len(promised)} facts about the released API hold.")


def main() -> None:
    parser = argparse.ArgumentParser(prog=".ci/public-api", description=__doc__)
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--list", type=Path, metavar="FOLDER", help="print the listing of this workspace instead")
    instead.add_argument("--added", action="store_true", help="print the facts that no listing has instead")
    arguments = parser.parse_args()
    if arguments.list is not None:
        print("\n".join(sorted(describe(arguments.list.resolve(), set()))))
    elif arguments.added:
        promised, today = promises_and_facts()
        print("\n".join(sorted(today.difference(promised))))
    else:
        check()


if __name__ == "__main__":
    main()
