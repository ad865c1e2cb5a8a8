//! Statements, their parameters and their rows, whichever database runs them.

use anyhow::{Context, Result};

use crate::base::name::Name;
use crate::base::secret::Digest;

pub(super) const READERS: usize = 8;
/// The most rows in one statement.
pub const BATCH: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Sqlite,
    Postgres,
}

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

impl From<&Name> for Value {
    fn from(name: &Name) -> Self {
        Self::Text(Some(name.to_string()))
    }
}

impl From<&Digest> for Value {
    fn from(hash: &Digest) -> Self {
        hash.to_string().into()
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Text(Some(text))
    }
}

pub struct Row(pub Vec<Value>);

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
    /// Hands over one row at a time, so that a large result is never in memory.
    fn each(
        &mut self,
        statement: &str,
        parameters: &[Value],
        take: &mut dyn FnMut(Row) -> Result<()>,
    ) -> Result<()>;

    fn dialect(&self) -> Dialect;

    fn has_table(&mut self, name: &str) -> Result<bool>;

    /// Tells other replicas of a change, once it commits.
    fn announce(&mut self) -> Result<()>;

    fn query(&mut self, statement: &str, parameters: &[Value]) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        self.each(statement, parameters, &mut |row| {
            rows.push(row);
            Ok(())
        })?;
        Ok(rows)
    }

    fn first(&mut self, statement: &str, parameters: &[Value]) -> Result<Option<Row>> {
        Ok(self.query(statement, parameters)?.into_iter().next())
    }

    /// Runs `{statement} IN (…)` over all the values.
    fn with_each_of(&mut self, statement: &str, values: Vec<Value>) -> Result<Vec<Row>> {
        let rows: Vec<_> = values.into_iter().map(|value| vec![value]).collect();
        self.with_values(&format!("{statement} IN ("), &rows, ")")
    }

    /// Runs `{before} VALUES (…), (…) {after}` over all the rows, a few hundred at a time.
    fn with_values(&mut self, before: &str, rows: &[Vec<Value>], after: &str) -> Result<Vec<Row>> {
        // Three sizes only, so that there are few statements to prepare.
        let large = rows.chunks_exact(BATCH);
        let small = large.remainder().chunks_exact(16);
        let mut found = Vec::new();
        for rows in large.chain(small.clone()).chain(small.remainder().chunks(1)) {
            let mut numbers = 1..;
            let tuple = |row: &Vec<Value>| {
                row.iter()
                    .zip(&mut numbers)
                    .map(|(_, number)| format!("${number}"))
                    .collect::<Vec<_>>()
                    .join(",")
            };
            let tuples = rows.iter().map(tuple).collect::<Vec<_>>().join("),(");
            found.extend(self.query(&format!("{before} VALUES ({tuples}) {after}"), &rows.concat())?);
        }
        Ok(found)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// One statement, with no transaction around it.
    Statement,
    /// Every statement sees the same moment.
    Snapshot,
    /// A snapshot that waits for no other reader, for following changes.
    Follow,
    /// A short write that the feed does not carry, such as a time of last use. On PostgreSQL it takes no write lock.
    SideWrite,
    /// One at a time, over all replicas.
    Write,
}
