"""Joins rustdoc's JSON for all the crates of a workspace, and names items as a program would.

A name never includes a private module or an internal crate, so an item can move between those.
"""

import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Json = dict[str, Any]

PUBLIC_CRATES = ("dsm_algorithms", "dsm_client", "dsm_testing")
# The version of rustdoc's JSON that these scripts read. Rust 1.95 writes it.
FORMAT_VERSION = 57
# Stands for the path of an item that appears in public signatures, but that no program can import.
UNEXPORTED = "unexported"


@dataclass(frozen=True)
class Item:
    """An item of the workspace. Ids in its JSON have a meaning only within its crate."""

    crate: str
    id: int
    json: Json = field(compare=False)

    @property
    def name(self) -> str:
        return str(self.json["name"])

    @property
    def kind(self) -> str:
        return str(next(iter(self.json["inner"])))

    @property
    def inner(self) -> Json:
        inner: Json = self.json["inner"][self.kind]
        return inner

    @property
    def is_hidden(self) -> bool:
        return {"other": "#[doc(hidden)]"} in self.json["attrs"]

    @property
    def is_public(self) -> bool:
        return self.json["visibility"] == "public" and not self.is_hidden

    @property
    def is_exhaustive(self) -> bool:
        return "non_exhaustive" not in self.json["attrs"]


class Crates:
    """The workspace's items, and the paths by which the public crates export them."""

    def __init__(self, folder: Path, preferred_names: set[str]) -> None:
        self._preferred_names = preferred_names
        self._crates: dict[str, Json] = {file.stem: json.loads(file.read_text()) for file in folder.glob("*.json")}
        self._by_definition: dict[tuple[str, ...], Item] = {}
        for crate, document in self._crates.items():
            if document["format_version"] != FORMAT_VERSION:
                sys.exit(
                    f"rustdoc wrote version {document['format_version']} of its JSON, and {__file__} reads "
                    f"version {FORMAT_VERSION}; use Rust 1.95, or bring these scripts up to date"
                )
            for key, summary in document["paths"].items():
                if summary["crate_id"] == 0 and key in document["index"]:
                    self._by_definition[summary["kind"], *summary["path"]] = self.item(crate, int(key))

        self.exports: dict[Item, list[str]] = {}
        # The re-exports of other projects' items, and what each stands for.
        self.foreign_exports: dict[str, str] = {}
        # An earlier release may lack some of the crates.
        for crate in sorted(self._crates.keys() & PUBLIC_CRATES):
            self._export(self.item(crate, self._crates[crate]["root"]), crate)

    def item(self, crate: str, item_id: int) -> Item:
        return Item(crate, item_id, self._crates[crate]["index"][str(item_id)])

    def children(self, parent: Item, ids: list[int]) -> list[Item]:
        return [self.item(parent.crate, item_id) for item_id in ids]

    def impls(self) -> Iterator[Item]:
        """Every impl, without rustdoc's copies of blanket impls for each type that they cover."""
        for crate, document in self._crates.items():
            for entry in document["index"].values():
                item = Item(crate, entry["id"], entry)
                if item.kind == "impl" and entry["crate_id"] == 0 and item.inner["blanket_impl"] is None:
                    yield item

    def resolve(self, crate: str, item_id: int) -> Item | str:
        """The item that an id refers to, in whichever crate. Another project's item is only named."""
        document = self._crates[crate]
        entry = document["index"].get(str(item_id))
        if entry is not None and entry["crate_id"] == 0:
            return self.item(crate, item_id)
        summary = document["paths"][str(item_id)]
        path: list[str] = summary["path"]
        if path[0] in self._crates:
            return self._by_definition[summary["kind"], *path]
        # rustdoc gives the path of the definition, which may lead through private modules.
        if path[0] in ("core", "alloc", "std"):
            return f"std::{path[1]}::{path[-1]}"
        return path[0] if len(path) == 1 else f"{path[0]}::{path[-1]}"

    def name(self, item: Item) -> str:
        """One name for an item. A preferred name comes first, so that a new export renames nothing."""
        paths = sorted(self.exports.get(item, []), key=lambda path: (path.count("::"), path))
        paths.append(f"{UNEXPORTED}::{item.name}")
        return next((path for path in paths if path in self._preferred_names), paths[0])

    def _export(self, item: Item, path: str) -> None:
        if item.kind == "module":
            self._export_members(item, path)
        else:
            self.exports.setdefault(item, []).append(path)

    def _export_members(self, module: Item, path: str) -> None:
        for member in self.children(module, module.inner["items"]):
            if not member.is_public:
                continue
            if member.kind != "use":
                self._export(member, f"{path}::{member.name}")
                continue
            target = self.resolve(member.crate, member.inner["id"])
            exported_as = f"{path}::{member.inner['name']}"
            if isinstance(target, str):
                self.foreign_exports[exported_as] = target
            elif member.inner["is_glob"]:
                self._export_members(target, path)
            elif not target.is_hidden:
                self._export(target, exported_as)
