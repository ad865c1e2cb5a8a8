//! The source keeps the layout that `docs/architecture.md` describes.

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
