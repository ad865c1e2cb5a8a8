//! The manual says only what works.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::*;

const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

fn pages() -> Vec<PathBuf> {
    let docs = std::fs::read_dir(format!("{SOURCE}/docs")).unwrap().map(|entry| entry.unwrap().path());
    let others = ["README.md", "SECURITY.md", "certs/README.md"].map(|page| Path::new(SOURCE).join(page));
    docs.filter(|path| path.extension().is_some_and(|kind| kind == "md")).chain(others).collect()
}

/// Runs the shell blocks of these pages in order, as one reader would. A TOML block that begins with a
/// comment like `# limits.toml` is saved under that name.
fn follow(pages: &[&str]) {
    let folder = Folder::new();
    let mut blocks = Vec::new();
    for page in pages {
        let text = std::fs::read_to_string(format!("{SOURCE}/{page}")).unwrap();
        for block in text.split("```").skip(1).step_by(2) {
            if let Some(script) = block.strip_prefix("sh\n") {
                blocks.push(format!("./block-{}", blocks.len()));
                folder.write(blocks.last().unwrap(), script);
            } else if let Some((name, contents)) =
                block.strip_prefix("toml\n# ").and_then(|rest| rest.split_once('\n'))
            {
                folder.write(name, contents);
            }
        }
    }
    assert!(!blocks.is_empty());
    let programs = Path::new(env!("CARGO_BIN_EXE_tollgate")).parent().unwrap().display();
    let mut command = Command::new("timeout");
    command
        .env_clear()
        .env("PATH", format!("{programs}:/usr/bin:/usr/sbin:/bin:/sbin"))
        .env("SOURCE", SOURCE);
    command.args([
        "--signal=KILL",
        "100",
        "unshare",
        "--map-root-user",
        "--net",
        "--mount",
        "--pid",
        "--kill-child",
        "bash",
    ]);
    let output = command
        .arg(format!("{SOURCE}/tests/e2e/support/manual.sh"))
        .args(blocks)
        .current_dir(folder.path(""))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
}

#[test]
#[ignore = "needs namespaces, curl and Python"]
fn the_readme_runs_as_written() {
    follow(&["README.md"]);
    follow(&["docs/own-api.md"]);
}

#[test]
#[ignore = "needs namespaces, curl and Python"]
fn the_pages_about_a_box_run_as_written() {
    follow(&[
        "docs/install.md",
        "docs/troubleshooting.md",
        "docs/records.md",
        "docs/configuration.md",
        "docs/outages.md",
        "certs/README.md",
    ]);
}

#[test]
#[ignore = "needs namespaces, curl and Python"]
fn the_pages_about_a_store_run_as_written() {
    follow(&["docs/store.md", "docs/fleet.md"]);
}

#[test]
fn every_command_and_flag_that_a_sentence_names_exists() {
    let folder = Folder::new();
    let mut named = std::collections::BTreeSet::new();
    for page in pages() {
        let text = std::fs::read_to_string(page).unwrap();
        named.extend(text.split("`tollgate ").skip(1).map(|rest| rest.split('`').next().unwrap().to_owned()));
    }
    assert!(named.len() > 20);
    for line in named {
        let words: Vec<_> = line.split([' ', '[', ']']).collect();
        let command: Vec<_> =
            words.iter().copied().take_while(|word| word.chars().all(|c| c.is_ascii_lowercase())).collect();
        let flags: Vec<_> = words.into_iter().filter(|word| word.starts_with("--")).collect();
        assert_holds(&folder.ok(&format!("{} --help", command.join(" "))), &flags);
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        heading
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for page in pages() {
        let text = std::fs::read_to_string(&page).unwrap();
        for link in text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            assert!(target.exists(), "{}: {link}", page.display());
            if !wanted.is_empty() {
                let other = std::fs::read_to_string(target).unwrap();
                let mut headings = other
                    .lines()
                    .filter(|line| line.starts_with('#'))
                    .map(|line| anchor(line.trim_start_matches('#').trim()));
                assert!(headings.any(|heading| heading == wanted), "{}: {link}", page.display());
            }
        }
    }
}

#[test]
fn every_test_that_the_threat_model_names_exists() {
    let quoted = include_str!("../../SECURITY.md").split('`').skip(1).step_by(2);
    let named: Vec<_> = quoted.filter_map(|name| name.split_once("::")).collect();
    assert!(named.len() > 30);
    for (module, test) in named {
        let source = std::fs::read_to_string(format!("{}/tests/e2e/{module}.rs", env!("CARGO_MANIFEST_DIR")));
        assert!(source.unwrap().contains(&format!("fn {test}(")), "there is no {module}::{test}");
    }
}
