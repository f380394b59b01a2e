//! The rules of the node's layout, checked against its source. Test code is exempt.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::{self, Visit};
use syn::{Attribute, Ident, ItemMod, ItemUse, UseTree, Visibility};

/// A module's path from the crate's root, which is empty.
type Module = Vec<String>;

/// What one file says.
#[derive(Default)]
struct Source {
    children: Vec<String>,
    paths: Vec<Vec<String>>,
    words: BTreeSet<String>,
}

fn is_test(attributes: &[Attribute]) -> bool {
    let is_cfg_test = |attribute: &Attribute| {
        attribute.path().is_ident("cfg")
            && attribute.parse_args::<Ident>().is_ok_and(|it| it == "test")
    };
    attributes.iter().any(is_cfg_test)
}

impl Source {
    fn add_use(&mut self, mut path: Vec<String>, tree: &UseTree) {
        match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.add_use(path, &step.tree);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.add_use(path.clone(), tree));
            }
            UseTree::Name(last) => path.push(last.ident.to_string()),
            UseTree::Rename(last) => path.push(last.ident.to_string()),
            UseTree::Glob(_) => {}
        }
        self.words.extend(path.clone());
        self.paths.push(path);
    }
}

impl Visit<'_> for Source {
    fn visit_item_mod(&mut self, module: &ItemMod) {
        if !is_test(&module.attrs) {
            assert!(module.content.is_none(), "give module {} a file", module.ident);
            self.children.push(module.ident.to_string());
        }
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        self.add_use(Vec::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let path_words: Vec<String> = path.segments.iter().map(|it| it.ident.to_string()).collect();
        // Only the first word can be a name in scope; `Role::Node` is no use of the type `Node`.
        self.words.extend(path_words.first().cloned());
        self.paths.push(path_words);
        visit::visit_path(self, path);
    }

    /// `pub(super)` uses nothing.
    fn visit_visibility(&mut self, _: &Visibility) {}
}

fn read_modules() -> BTreeMap<Module, Source> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut modules = BTreeMap::new();
    let mut unread = vec![Module::new()];
    while let Some(module) = unread.pop() {
        let stem = root.join(if module.is_empty() { "lib".into() } else { module.join("/") });
        let text = std::fs::read_to_string(stem.with_extension("rs"))
            .or_else(|_| std::fs::read_to_string(stem.join("mod.rs")));
        let mut source = Source::default();
        source.visit_file(&syn::parse_file(&text.unwrap()).unwrap());
        unread.extend(
            source.children.iter().map(|child| [&module[..], std::slice::from_ref(child)].concat()),
        );
        modules.insert(module, source);
    }
    modules
}

/// The innermost of our modules that a path leads into, if it leads into the crate.
fn resolve(modules: &BTreeMap<Module, Source>, from: &Module, path: &[String]) -> Option<Module> {
    let mut module = match path[0].as_str() {
        "crate" | "super" => from.clone(),
        _ => return None,
    };
    for word in path {
        match word.as_str() {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            _ if modules[&module].children.contains(word) => module.push(word.clone()),
            _ => break,
        }
    }
    Some(module)
}

/// What each module uses. A module counts as using all of its children.
fn uses() -> BTreeMap<Module, BTreeSet<Module>> {
    let modules = read_modules();
    let used_by = |module: &Module, source: &Source| {
        let children =
            source.children.iter().map(|it| [&module[..], std::slice::from_ref(it)].concat());
        source
            .paths
            .iter()
            .filter_map(|path| resolve(&modules, module, path))
            .chain(children)
            .collect()
    };
    modules.iter().map(|(module, source)| (module.clone(), used_by(module, source))).collect()
}

#[test]
fn no_module_depends_on_itself() {
    let mut left = uses();
    assert!(left.len() > 50, "the source was not read");
    // Taking away the modules that use no other, again and again, leaves only cycles and their users.
    while let Some(leaf) =
        left.keys().find(|it| left[*it].iter().all(|used| !left.contains_key(used)))
    {
        left.remove(&leaf.clone());
    }
    let names: Vec<String> = left.keys().map(|module| module.join("::")).collect();
    assert!(names.is_empty(), "there is a cycle among {names:?}");
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let table =
        include_str!("../src/lib.rs").lines().filter_map(|line| line.strip_prefix("//! | `"));
    let rows: Vec<&str> = table.filter_map(|row| row.split('|').next()).collect();
    assert!(rows.len() > 10, "the table was not read");
    // A module that the table does not name is below all that it names.
    let depth = |module: &Module| {
        let Some(top) = module.first() else { return 0 };
        rows.iter().position(|row| row.split('`').any(|name| name == top)).unwrap_or(rows.len())
    };
    for (module, used) in uses() {
        for used in used {
            assert!(depth(&module) <= depth(&used), "{module:?} uses {used:?}");
            if let ([top, own, ..], [used_top, other, ..]) = (&module[..], &used[..])
                && top == "engine"
                && used_top == "engine"
            {
                assert_eq!(own, other, "no engine uses another");
            }
        }
    }
}

#[test]
fn only_the_daemon_and_the_server_name_the_node() {
    let naming: BTreeSet<String> = read_modules()
        .into_iter()
        .filter(|(_, source)| source.words.contains("Node"))
        .map(|(module, _)| module[0].clone())
        .collect();
    assert_eq!(naming, ["daemon", "node", "server"].map(String::from).into());
}
