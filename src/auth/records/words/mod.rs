//! What each author says of a key or tenant, and the pure functions from that to the records that boxes get.
//!
//! Nobody writes a record. A writer changes its own word, and the record follows. No I/O.

mod arrival;
pub mod keys;
pub mod own_key;
pub mod revocations;
pub mod tenants;
pub mod terms;
pub mod vendor_row;
