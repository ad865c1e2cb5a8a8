//! Reading the vendor's database. Every cell comes as text, whatever its type. All of this blocks.

use std::borrow::Cow;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::TryStreamExt;
use jiff::tz::TimeZone;
use rusqlite::OpenFlags;
use rusqlite::config::DbConfig;
use rusqlite::types::ValueRef;
use tokio::runtime::Handle;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::config::SourceLocation;
use crate::store::db::postgres_server::Connection;

/// A source that says nothing for this long has failed.
const SILENCE: Duration = Duration::from_secs(60);
/// A migration that holds a lock must not have the mirror queue up behind it.
const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL lock_timeout = '2s';
    SET LOCAL statement_timeout = '10min'; SET LOCAL DateStyle = 'ISO'; SET LOCAL bytea_output = 'hex'";

/// The tables that this transaction has read, if they were rewritten after its snapshot, which then shows them empty.
const REWRITTEN: &str = "SELECT relation::regclass::text FROM pg_locks LEFT JOIN pg_class ON pg_class.oid = relation
    WHERE pid = pg_backend_pid() AND locktype = 'relation' AND relation >= 16384 AND relkind IS DISTINCT FROM 'i'
    AND pg_relation_filenode(relation) <> coalesce(relfilenode, 0)";
/// Those of them that row-level security filters, and whether any policy lets this role see a row. One that plainly
/// shows every row is no filter.
const FILTERED: &str = "WITH own AS (SELECT polrelid, polpermissive, pg_get_expr(polqual, polrelid) AS shows
        FROM pg_policy, unnest(polroles) AS role
        WHERE polcmd IN ('r', '*') AND CASE role WHEN 0 THEN true ELSE pg_has_role(role, 'USAGE') END)
    SELECT relation::regclass::text, EXISTS (SELECT FROM own WHERE polrelid = relation AND polpermissive)
    FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'relation' AND row_security_active(relation)
    AND (NOT EXISTS (SELECT FROM own WHERE polrelid = relation AND polpermissive AND shows = 'true')
        OR EXISTS (SELECT FROM own WHERE polrelid = relation AND NOT polpermissive))
    ORDER BY 2";

/// Row-level security on a table that a query reads.
pub struct RowSecurity {
    pub table: String,
    pub hides_every_row: bool,
}

pub type Cells<'a> = [Option<Cow<'a, str>>];

/// After an error it must be dropped.
pub enum Source {
    Sqlite(rusqlite::Connection),
    Postgres(Box<(Client, Connection)>),
}

impl Source {
    /// Starts a read-only snapshot, on the last round's connection if that still works.
    pub(super) fn begin(location: &SourceLocation, zone: &TimeZone, last: Option<Self>) -> Result<Self> {
        // A query that compares a column with the present time must read it in the same zone.
        let begin =
            format!("{BEGIN}; SET LOCAL TimeZone = '{}'; SAVEPOINT query", zone.iana_name().unwrap_or("UTC"));
        if let Some(mut source @ Self::Postgres(_)) = last
            && source.execute(&begin).is_ok()
        {
            return Ok(source);
        }
        let (mut source, begin) = match location {
            // Opened anew each round, since the file may have been replaced.
            SourceLocation::Sqlite(path) => {
                let connection =
                    open_sqlite(path).with_context(|| format!("cannot open {}", path.display()))?;
                (Self::Sqlite(connection), "BEGIN")
            }
            SourceLocation::Postgres(server) => {
                (Self::Postgres(Handle::current().block_on(server.connect())?.into()), &*begin)
            }
        };
        source.execute(begin)?;
        Ok(source)
    }

    /// For the query that has just been read. Fails if its rows cannot be believed at all.
    pub fn check_what_was_read(&mut self, query: &str) -> Result<Option<RowSecurity>> {
        if let Self::Sqlite(_) = self {
            return Ok(None);
        }
        self.each(REWRITTEN, &mut |cells| {
            bail!("the table {} was rewritten just as it was read", first(cells))
        })?;
        let mut found = None;
        self.each(FILTERED, &mut |cells| {
            let hides_every_row = cells.get(1).and_then(Option::as_deref) != Some("t");
            found.get_or_insert(RowSecurity { table: first(cells), hides_every_row });
            Ok(())
        })?;
        if let Some(found) = found.as_mut().filter(|found| found.hides_every_row) {
            // Behind a view, its owner's rights count. The planner knows, and refuses a query that would be filtered.
            found.hides_every_row =
                self.execute(&format!("SET LOCAL row_security = off; EXPLAIN {query}")).is_err();
        }
        Ok(found)
    }

    /// Gives up the last query's locks, by which its tables are known. The snapshot stays.
    pub fn end_query(&mut self) -> Result<()> {
        if let Self::Postgres(_) = self { self.execute("ROLLBACK TO query") } else { Ok(()) }
    }

    pub fn end(&mut self) -> Result<()> {
        self.execute("ROLLBACK")
    }

    pub fn columns(&mut self, query: &str) -> Result<Vec<String>> {
        match self {
            Self::Sqlite(connection) => {
                Ok(connection.prepare(query)?.column_names().map(Into::into).collect())
            }
            // Preparing it also refuses anything but a single statement.
            Self::Postgres(postgres) => drive(postgres, async |client| {
                let statement = in_time(client.prepare(query)).await?;
                Ok(statement.columns().iter().map(|column| column.name().into()).collect())
            }),
        }
    }

    pub fn each(&mut self, query: &str, take: &mut dyn FnMut(&Cells<'_>) -> Result<()>) -> Result<()> {
        match self {
            Self::Sqlite(connection) => {
                let mut statement = connection.prepare(query)?;
                ensure!(statement.readonly(), "it would write");
                let width = statement.column_count();
                let mut rows = statement.query([])?;
                while let Some(row) = rows.next()? {
                    let cells = (0..width).map(|column| row.get_ref(column).map(as_text));
                    take(&cells.collect::<Result<Vec<_>, _>>()?)?;
                }
                Ok(())
            }
            Self::Postgres(postgres) => drive(postgres, async |client| {
                let mut messages = std::pin::pin!(in_time(client.simple_query_raw(query)).await?);
                while let Some(message) = in_time(messages.try_next()).await? {
                    if let SimpleQueryMessage::Row(row) = message {
                        let cells = (0..row.len()).map(|column| Ok(row.try_get(column)?.map(Cow::from)));
                        take(&cells.collect::<Result<Vec<_>>>()?)?;
                    }
                }
                Ok(())
            }),
        }
    }

    fn execute(&mut self, statements: &str) -> Result<()> {
        match self {
            Self::Sqlite(connection) => Ok(connection.execute_batch(statements)?),
            Self::Postgres(postgres) => {
                drive(postgres, async |client| in_time(client.batch_execute(statements)).await)
            }
        }
    }
}

fn first(cells: &Cells<'_>) -> String {
    cells.first().cloned().flatten().unwrap_or_default().into_owned()
}

fn open_sqlite(path: &Path) -> Result<rusqlite::Connection> {
    let connection = rusqlite::Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    // Otherwise "revoked" would turn into a piece of text once that column is renamed.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_DQS_DML, false)?;
    Ok(connection)
}

/// As PostgreSQL would write it.
fn as_text(value: ValueRef<'_>) -> Option<Cow<'_, str>> {
    Some(match value {
        ValueRef::Null => return None,
        ValueRef::Integer(number) => number.to_string().into(),
        ValueRef::Real(number) => number.to_string().into(),
        ValueRef::Text(text) => String::from_utf8_lossy(text),
        ValueRef::Blob(bytes) => format!("\\x{}", hex::encode(bytes)).into(),
    })
}

/// Runs the connection on this thread too, so that a large result does not load the one that serves requests.
fn drive<T>(
    (client, connection): &mut (Client, Connection),
    work: impl AsyncFnOnce(&Client) -> Result<T>,
) -> Result<T> {
    Handle::current().block_on(async {
        tokio::select! {
            biased;
            outcome = work(client) => outcome,
            ended = connection => Err(ended.map_or_else(Into::into, |()| anyhow!("the connection closed"))),
        }
    })
}

async fn in_time<T>(work: impl Future<Output = Result<T, tokio_postgres::Error>>) -> Result<T> {
    Ok(tokio::time::timeout(SILENCE, work).await.context("the database did not answer")??)
}
