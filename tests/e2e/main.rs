//! The real binary, over real sockets and TLS. One test binary, since each costs a link.
//!
//! Tests marked `ignore` need other programs; `.ci/run` installs those and runs them too.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::disallowed_methods)]

mod support;

mod admin;
mod agents;
mod backup;
mod central_limits;
mod certificates;
mod clock;
mod commands;
mod compression;
mod config;
mod console;
mod corporate;
mod credentials;
mod delivery;
mod devices;
mod diagnosis;
mod django;
mod exchange_laws;
mod exchanges;
mod feed;
mod first_release;
mod fleet;
mod formats;
mod forwarding;
mod framing;
mod grpc;
mod import;
mod input;
mod key_life;
mod layout;
mod lifecycle;
mod limits;
mod links;
mod manual;
mod middleboxes;
mod mirror;
mod misreads;
mod missing_sensor;
mod oidc;
mod opaque;
mod own_api;
mod paths;
mod presets;
mod providers;
mod receivers;
mod saved_files;
mod service;
mod signals;
mod signing_keys;
mod spool;
mod spool_disk;
mod store;
mod store_replicas;
mod streams;
mod sync;
mod tls;
mod tokens;
mod upkeep;
mod verdicts;
mod verify;
