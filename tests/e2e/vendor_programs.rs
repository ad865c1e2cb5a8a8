//! The manual's queries, on databases that real programs have filled.

use std::process::Command;

use crate::support::vendor::Vendor;
use crate::support::*;

/// The words of each line that a program prints.
fn lines_of(program: &mut Command) -> Vec<Vec<String>> {
    let output = program.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    text.lines().map(|line| line.split(' ').map(Into::into).collect()).collect()
}

#[test]
#[ignore = "needs better-auth and PostgreSQL"]
fn a_box_takes_the_keys_that_better_auth_takes() {
    let cluster = Postgres::start();
    let keys = lines_of(node(include_str!("support/better_auth.mjs")).arg(cluster.url()));
    let settings = format!("{}database = '{}'", example("docs/key-sources.md", "better-auth"), cluster.url());
    let store = Store::start_mirroring(&settings);
    let gateway = store.site(&Vec::from_iter(keys.iter().map(|key| &*key[1]))).start();
    gateway.comes_to(&bearer(&keys[0][2]), "207");
    let verdicts =
        keys.iter().map(|key| format!("{} {}: {}", key[0], key[3], gateway.post(&bearer(&key[2]))));
    let expected = [
        "paid true: 207",
        "disabled false: 401 revoked_key",
        "expired false: 401 expired_key",
        "used_up false: 401 revoked_key",
        "free true: 207",
        "canceled true: 402 payment_required",
    ];
    assert_eq!(Vec::from_iter(verdicts), expected);
    assert_holds(&store.ok("tenants list"), &["monthly"]);
}

fn laravels_tokens_are_read_as_sanctum_reads_them(vendor: Vendor) {
    let (connection, expiry_starts) = match &vendor {
        Vendor::Sqlite(folder) => {
            folder.write("app.db", "");
            (json!({ "driver": "sqlite", "database": folder.path("app.db") }), "min(coalesce")
        }
        Vendor::Postgres(cluster) => {
            let url = cluster.url().replace("postgres:", "pgsql:");
            (json!({ "url": url }), "least(")
        }
    };
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/support/laravel.php");
    let tokens = lines_of(Command::new("php").args([script, &connection.to_string()]));
    let manual = include_str!("../../docs/key-sources.md");
    let expiry = manual.split('`').find(|code| code.starts_with(expiry_starts)).unwrap();
    let settings =
        example("docs/key-sources.md", "Laravel").replace("UTC", "Asia/Tokyo").replace("expires_at", expiry);
    let store = Store::start_mirroring(&format!("{settings}database = '{}'", vendor.url()));
    let site = store.site(&["1", "2", "3"]);
    site.configure("credentials.hash_after = '|'");
    let gateway = site.start();
    gateway.comes_to(&bearer(&tokens[0][1]), "207");
    let verdicts = tokens.iter().map(|token| format!("{}: {}", token[0], gateway.post(&bearer(&token[1]))));
    let expected = [
        "paid: 207",
        "expired: 401 expired_key",
        "too_old: 401 expired_key",
        "narrow: 403 missing_scope",
        "device: 401 invalid_key",
        "canceled: 402 payment_required",
        "trial: 207",
        "deleted: 401 invalid_key",
    ];
    assert_eq!(Vec::from_iter(verdicts), expected);
}

#[test]
#[ignore = "needs Laravel"]
fn laravel_on_sqlite() {
    laravels_tokens_are_read_as_sanctum_reads_them(Vendor::Sqlite(Folder::new()));
}

#[test]
#[ignore = "needs Laravel and PostgreSQL"]
fn laravel_on_postgresql() {
    laravels_tokens_are_read_as_sanctum_reads_them(Vendor::Postgres(Postgres::start()));
}
