//! Tokens that were logged out through this box.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use foldhash::fast::RandomState;
use rusqlite::{Connection, params};

use crate::base::clock::Time;
use crate::base::files::{self, NewerFormat};
use crate::base::secret::Digest;

const VERSION: u32 = 1;
/// Expired tokens are forgotten only beyond this many, so a wrong clock alone deletes nothing.
const ALWAYS_KEPT: usize = 20_000;

pub struct Logouts {
    tokens: Arc<papaya::HashSet<Digest, RandomState>>,
    path: PathBuf,
}

impl Logouts {
    pub fn open(state_dir: &Path) -> Result<Self> {
        let logouts = Self { tokens: Arc::default(), path: state_dir.join("logouts.db") };
        if logouts.path.exists() {
            match logouts.load() {
                Err(error) if error.is::<NewerFormat>() => return Err(error),
                Err(error) if files::is_out_of_reach(&error) => {
                    return Err(error.context(format!("cannot read {}", logouts.path.display())));
                }
                Err(error) => {
                    let aside = files::set_aside(&logouts.path).unwrap_or_default();
                    tracing::error!(
                        "the list of logged-out tokens is damaged ({error:#}); it is now {}",
                        aside.display()
                    );
                }
                Ok(()) => {}
            }
        }
        Ok(logouts)
    }

    pub fn holds(&self, identity: &Digest) -> bool {
        !self.tokens.is_empty() && self.tokens.pin().contains(identity)
    }

    /// It takes effect at once, and is on disk when this returns, unless the disk is failing.
    pub async fn add(&self, identity: Digest, expires_at: Option<Time>, now: Time) {
        self.tokens.pin().insert(identity);
        let path = self.path.clone();
        let tokens = self.tokens.clone();
        let saving = tokio::task::spawn_blocking(move || match save(&path, identity, expires_at, now) {
            Ok(forgotten) => forgotten.iter().for_each(|identity| _ = tokens.pin().remove(identity)),
            Err(error) => tracing::error!(
                "a logout will not outlast a restart: cannot write {}: {error:#}",
                path.display()
            ),
        });
        let _ = tokio::time::timeout(Duration::from_secs(5), saving).await;
    }

    fn load(&self) -> Result<()> {
        let database = open(&self.path)?;
        for identity in database.prepare("SELECT token FROM logouts")?.query_map([], |row| row.get(0))? {
            self.tokens.pin().insert(Digest(identity?));
        }
        Ok(())
    }
}

fn open(path: &Path) -> Result<Connection> {
    let database = Connection::open(path)?;
    let version = database.pragma_query_value(None, "user_version", |row| row.get(0))?;
    NewerFormat::check(path, version, VERSION)?;
    database.pragma_update(None, "synchronous", "EXTRA")?;
    if version == 0 {
        let schema = "CREATE TABLE IF NOT EXISTS logouts (token BLOB NOT NULL UNIQUE, expires_at INTEGER)";
        database
            .execute_batch(&format!("BEGIN IMMEDIATE; {schema}; PRAGMA user_version = {VERSION}; COMMIT"))?;
    }
    Ok(database)
}

/// Returns the tokens that were forgotten to make room.
fn save(path: &Path, identity: Digest, expires_at: Option<Time>, now: Time) -> Result<Vec<Digest>> {
    let database = open(path)?;
    database.execute(
        "INSERT OR IGNORE INTO logouts VALUES (?1, ?2)",
        params![identity.0, expires_at.map(Time::secs)],
    )?;
    let mut prune = database.prepare("DELETE FROM logouts WHERE rowid < (SELECT max(rowid) FROM logouts) - ?1 AND expires_at < ?2 RETURNING token")?;
    let forgotten = prune.query_map(params![ALWAYS_KEPT as i64, now.secs()], |row| row.get(0).map(Digest))?;
    Ok(forgotten.collect::<Result<_, _>>()?)
}
