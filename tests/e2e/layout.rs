//! The source keeps the layout that `docs/architecture.md` describes.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// A folder may import from the rows below its own, and from no neighbour in its row.
const TOP: &[&[&str]] = &[&["internals"], &["cli"], &["gateway", "store"], &["auth"], &["net"], &["base"]];
const GATEWAY: &[&[&str]] = &[
    &["admin"],
    &["proxy"],
    &["state"],
    &["verify"],
    &["spool", "replica", "activity"],
    &["upstream"],
    &["config"],
];

fn sources(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

#[test]
fn imports_point_one_way() {
    for (root, prefix, rows) in [("src", "crate::", TOP), ("src/gateway", "crate::gateway::", GATEWAY)] {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(root);
        for (level, row) in rows.iter().enumerate() {
            for folder in *row {
                let forbidden: Vec<_> =
                    rows[..=level].concat().into_iter().filter(|other| other != folder).collect();
                for file in sources(&root.join(folder)) {
                    let text = std::fs::read_to_string(&file).unwrap();
                    for import in text.split(prefix).skip(1) {
                        let names = if import.starts_with('{') {
                            import.split('}').next()
                        } else {
                            import.split([':', ';']).next()
                        };
                        let mut names = names.unwrap().split(|c: char| !c.is_alphanumeric());
                        let wrong = names.find(|name| forbidden.contains(name));
                        assert_eq!(wrong, None, "{} imports upward", file.display());
                    }
                }
            }
        }
    }
}

/// The modules that a file's `use` lines name, each as its path from the crate's root.
fn imports(module: &[&str], text: &str) -> Vec<Vec<String>> {
    let mut found = Vec::new();
    for line in text.lines().filter_map(|line| line.trim_start_matches("pub ").strip_prefix("use ")) {
        let (stem, leaves) = line.split_once("::{").unwrap_or((line, ""));
        let mut path = module.to_vec();
        for step in stem.trim_end_matches(';').split("::") {
            match step {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                step => path.push(step),
            }
        }
        for leaf in leaves.split([',', '}']) {
            found.push(path.iter().chain([&leaf.trim()]).map(ToString::to_string).collect());
        }
    }
    found
}

#[test]
fn no_neighbours_import_each_other_in_a_circle() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut uses = BTreeMap::<String, BTreeSet<String>>::new();
    for file in sources(&root) {
        let name = file.strip_prefix(&root).unwrap().with_extension("").display().to_string();
        let module: Vec<_> = name.trim_end_matches("/mod").split('/').collect();
        for import in imports(&module, &std::fs::read_to_string(&file).unwrap()) {
            if let Some(fork) = module.iter().zip(&import).position(|(own, other)| own != other) {
                uses.entry(module[..=fork].join("/")).or_default().insert(import[..=fork].join("/"));
            }
        }
    }
    assert!(uses["cli/certs"].contains("cli/output"), "the imports were not read");
    // Whatever imports none of the rest is in no circle.
    while let Some((last, _)) = uses.iter().find(|(_, used)| !used.iter().any(|one| uses.contains_key(one))) {
        uses.remove(&last.clone());
    }
    assert!(uses.is_empty(), "these are in a circle, or lead to one: {:?}", uses.keys());
}
