//! A vendor's database, and a store that mirrors it.

use std::ops::Deref;

use super::{Folder, Gateway, Postgres, Store, sha256};

pub enum Vendor {
    Sqlite(Folder),
    Postgres(Postgres),
}

impl Vendor {
    pub fn sql(&self, statements: &str) {
        match self {
            Self::Sqlite(folder) => {
                rusqlite::Connection::open(folder.path("app.db")).unwrap().execute_batch(statements).unwrap()
            }
            Self::Postgres(cluster) => drop(cluster.sql(statements)),
        }
    }

    pub fn url(&self) -> String {
        match self {
            Self::Sqlite(folder) => format!("sqlite:{}", folder.path("app.db").display()),
            Self::Postgres(cluster) => cluster.url(),
        }
    }

    pub fn store_database(&self) -> String {
        match self {
            Self::Sqlite(_) => String::new(),
            Self::Postgres(cluster) => format!("database = '{}'\n", cluster.url()),
        }
    }

    /// Adds the key `k{id}-secret`.
    pub fn add(&self, id: u32, tenant: &str) {
        self.sql(&format!(
            "INSERT INTO api_keys VALUES ({id}, '{tenant}', '{}', NULL, false)",
            sha256(&format!("k{id}-secret"))
        ));
    }

    /// Two tenants, and forty keys of `acme`'s.
    pub fn filled(self) -> Self {
        let row = |id| format!("({id}, 'acme', '{}', NULL, false)", sha256(&format!("k{id}-secret")));
        self.sql(&format!(
            "CREATE TABLE organizations (slug TEXT, status TEXT);
             CREATE TABLE api_keys (id INTEGER, org TEXT, key_hash TEXT, expires_at TEXT, revoked BOOLEAN);
             INSERT INTO organizations VALUES ('acme', 'Active'), ('other', 'active');
             INSERT INTO api_keys VALUES {}",
            (0..40).map(row).collect::<Vec<_>>().join(", ")
        ));
        self
    }

    pub fn settings(&self) -> String {
        format!(
            r#"[mirror]
            database = '{}'
            interval = '100ms'
            tenants = 'SELECT slug AS id, status FROM organizations'
            keys = 'SELECT id, org AS tenant, key_hash AS hash, expires_at, "revoked" FROM api_keys'"#,
            self.url()
        )
    }
}

/// A vendor, its store, and a box of `acme`'s that has synced.
pub struct World {
    pub vendor: Vendor,
    pub store: Store,
    pub gateway: Gateway,
}

impl World {
    pub fn new(vendor: Vendor) -> Self {
        let vendor = vendor.filled();
        Self::around(Store::start_mirroring(&vendor.settings()), vendor)
    }

    /// The store keeps its own tables in the same kind of database as the vendor.
    pub fn with(vendor: Vendor, edit_settings: impl Fn(String) -> String) -> Self {
        let vendor = vendor.filled();
        let settings = vendor.store_database() + &edit_settings(vendor.settings());
        Self::around(Store::start_mirroring(&settings), vendor)
    }

    fn around(store: Store, vendor: Vendor) -> Self {
        let gateway = store.site(&["acme"]).start();
        gateway.comes_to(&k(0), "207");
        Self { vendor, store, gateway }
    }
}

impl Deref for World {
    type Target = Gateway;
    fn deref(&self) -> &Gateway {
        &self.gateway
    }
}

pub fn k(id: u32) -> String {
    format!("X-API-Key: k{id}-secret")
}

macro_rules! from_both_databases {
    ($($test:ident),* $(,)?) => {
        mod sqlite {
            $(#[test]
            fn $test() {
                super::$test(super::Vendor::Sqlite(crate::support::Folder::new()));
            })*
        }
        mod postgres {
            $(#[test]
            #[ignore = "needs PostgreSQL"]
            fn $test() {
                super::$test(super::Vendor::Postgres(crate::support::Postgres::start()));
            })*
        }
    };
}

pub(crate) use from_both_databases;
