//! What is generated from the code: completions, man pages and schemas.

use std::path::Path;

use anyhow::Result;
use clap::CommandFactory;
use schemars::generate::SchemaSettings;

use super::Cli;
use super::output::{self, say};
use crate::gateway::config;
use crate::store;

pub fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "tollgate", &mut script);
    say(String::from_utf8(script)?)
}

pub fn manual(folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder)?;
    Ok(clap_mangen::generate_to(Cli::command(), folder)?)
}

pub fn schema(for_store: bool) -> Result<()> {
    let generator =
        SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true).into_generator();
    let mut schema = match for_store {
        true => generator.into_root_schema_for::<store::config::Raw>(),
        false => generator.into_root_schema_for::<config::Raw>(),
    };
    schema.insert("title".into(), "Tollgate".into());
    output::json(&schema)
}
