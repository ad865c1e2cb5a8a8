//! Statements, their parameters and their rows, whichever database runs them.

use anyhow::{Context, Result};

pub(super) const READERS: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Int(Option<i64>),
    Text(Option<String>),
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Int(Some(number))
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Text(Some(text.into()))
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(Some(text))
    }
}

pub struct Row(pub(super) Vec<Value>);

impl Row {
    pub fn maybe_int(&self, column: usize) -> Option<i64> {
        if let Some(Value::Int(number)) = self.0.get(column) { *number } else { None }
    }

    pub fn maybe_text(&self, column: usize) -> Option<&str> {
        if let Some(Value::Text(text)) = self.0.get(column) { text.as_deref() } else { None }
    }

    pub fn int(&self, column: usize) -> Result<i64> {
        self.maybe_int(column).context("the database holds no number where one belongs")
    }

    pub fn text(&self, column: usize) -> Result<&str> {
        self.maybe_text(column).context("the database holds no text where some belongs")
    }

    pub fn json<T: serde::de::DeserializeOwned>(&self, column: usize) -> Result<T> {
        Ok(serde_json::from_str(self.text(column)?)?)
    }
}

/// Statements number their parameters `$1`, `$2`, and columns are `BIGINT` or `TEXT`.
pub trait Sql {
    fn query(&mut self, statement: &str, parameters: &[Value]) -> Result<Vec<Row>>;

    fn has_table(&mut self, name: &str) -> Result<bool>;

    /// Tells other replicas of a change, once it commits.
    fn announce(&mut self) -> Result<()>;

    fn first(&mut self, statement: &str, parameters: &[Value]) -> Result<Option<Row>> {
        Ok(self.query(statement, parameters)?.into_iter().next())
    }

    /// Runs `{before} VALUES (…), (…) {after}` over all the rows, a few hundred at a time.
    fn insert(&mut self, before: &str, rows: &[Vec<Value>], after: &str) -> Result<()> {
        // Two sizes only, so that there are two statements to prepare.
        let batches = rows.chunks_exact(256);
        for rows in batches.clone().chain(batches.remainder().chunks(1)) {
            let mut numbers = 1..;
            let tuple = |row: &Vec<Value>| {
                row.iter()
                    .zip(&mut numbers)
                    .map(|(_, number)| format!("${number}"))
                    .collect::<Vec<_>>()
                    .join(",")
            };
            let tuples = rows.iter().map(tuple).collect::<Vec<_>>().join("),(");
            self.query(&format!("{before} VALUES ({tuples}) {after}"), &rows.concat())?;
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// One statement, with no transaction around it.
    Statement,
    /// Every statement sees the same moment.
    Snapshot,
    /// One at a time, over all replicas.
    Write,
}
