//! Who may do what. Shared by the gateway and the store.

pub mod identity;
pub mod policy;
pub mod records;
